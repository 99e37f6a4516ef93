"""The backward kernels. Each is listed here once, and every mode finds it here."""

from ...reading.facts.record import Facts
from .coupled import PartnerKernel, PooledKernel
from .direct import DirectKernel
from .genealogy import GenealogyKernel
from .indexed import IndexedKernel
from .mcmc import MCMCKernel
from .protocol import BackwardKernel, Kernel
from .rejection import HybridKernel, RejectionKernel

__all__ = [
    "KERNELS",
    "BackwardKernel",
    "Kernel",
    "PartnerKernel",
    "adapted",
    "kernel_for",
]

KERNELS: dict[str, type[BackwardKernel]] = {
    "direct": DirectKernel,
    "mcmc": MCMCKernel,
    "indexed": IndexedKernel,
    "hybrid": HybridKernel,
    "reject": RejectionKernel,
    "coupled": PooledKernel,
    "genealogy": GenealogyKernel,
}


def kernel_for(
    method: str, scheme: str | None = None, **options: int | None
) -> BackwardKernel:
    """Return the kernel of a name, for a forward pass coupled by `scheme`."""
    if method not in KERNELS:
        raise ValueError(f"method must be one of {list(KERNELS)}, not {method!r}.")
    kind = PartnerKernel if (method, scheme) == ("coupled", "itr") else KERNELS[method]
    return kind(**options)


def adapted(kernel: BackwardKernel, facts: Facts) -> BackwardKernel:
    """Return the kernel that does the job of `kernel` after a filter with these facts.

    A look-ahead filter seldom resamples. So draws that stay put do no harm, and with
    deterministic components, where all must stay, the genealogy spares the work.
    """
    if not facts.twisting:
        return kernel
    kernel.advice = None
    return GenealogyKernel() if kernel.needs_density and facts.is_rigid else kernel
