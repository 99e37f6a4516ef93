"""The backward kernels. Each is listed here once, and every mode finds it here."""

from typing import Any

from .coupled import PartnerKernel, PooledKernel
from .direct import DirectKernel
from .genealogy import GenealogyKernel
from .indexed import IndexedKernel
from .mcmc import MCMCKernel
from .protocol import Kernel
from .rejection import HybridKernel, RejectionKernel

__all__ = ["KERNELS", "Kernel", "MCMCKernel", "PartnerKernel", "kernel_for"]

KERNELS: dict[str, type[Kernel]] = {
    "direct": DirectKernel,
    "mcmc": MCMCKernel,
    "indexed": IndexedKernel,
    "hybrid": HybridKernel,
    "reject": RejectionKernel,
    "coupled": PooledKernel,
    "genealogy": GenealogyKernel,
}


def kernel_for(method: str, scheme: str | None = None, **options: Any) -> Kernel:
    """Return the kernel of a name, for a forward pass coupled by `scheme`."""
    if method not in KERNELS:
        raise ValueError(f"method must be one of {list(KERNELS)}, not {method!r}.")
    kind = PartnerKernel if (method, scheme) == ("coupled", "itr") else KERNELS[method]
    return kind(**options)
