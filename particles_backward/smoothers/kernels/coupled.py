"""The kernels of coupled forward passes, which evaluate no density.

They are ITR and ITRC, the kernels of Dau and Chopin for intractable transitions.
"""

import numpy as np

from ...base.arrays import (
    Array,
    group_states,
    is_whole,
    same_states,
    sort_by_group,
    take,
)
from ...base.sampling import draw_within, new_key
from .protocol import Info, Kernel, Matrix, PairFunction, Sparse, move_rate
from .step import Step


class _CoupledKernel(Kernel):
    needs_density, reports = False, ("meeting_rate",)
    advice = (
        "Pairs almost never meet. Raise N so that partners start closer, or improve "
        "the coupling; pb.coupling.meeting_rates shows how much there is to gain."
    )
    scheme: str

    def check(self, scheme: str | None, X: Array) -> None:
        if scheme is None:
            raise ValueError(
                "This smoother needs a coupled filter, and this one was not coupled. "
                f'Run pb.CoupledSMC(fk=fk, N=N, scheme="{self.scheme}"), or use a '
                "smoother that needs the transition density, such as the MCMC one."
            )
        if scheme != self.scheme:
            raise ValueError(
                f'The filter was coupled by the scheme "{scheme}". Collect with '
                f'pb.{scheme.upper()}, or run pb.CoupledSMC(scheme="{self.scheme}").'
            )


class PooledKernel(_CoupledKernel):
    """ITRC: particles in one state pool their ancestors, by weight.

    That leaves the weighted sample of (ancestor, state) as it is, so it is valid
    whatever the pairs were, and needs no record of them.
    """

    scheme = "itrc"

    def check(self, scheme: str | None, X: Array) -> None:
        """See `Kernel.check`. Whole numbers coincide with no coupling."""
        if scheme is None and is_whole(X):
            self.advice = (
                "Too few particles coincide for their ancestors to be pooled. Raise "
                "N, or give the model a coupled_transition and use pb.CoupledBootstrap."
            )
        else:
            super().check(scheme, X)

    def draw(self, step: Step, rng: np.random.Generator) -> tuple[Array, Info]:
        """See `Kernel.draw`."""
        pools = _Pools(step)
        members, start = sort_by_group(pools.group, pools.count)
        places = draw_within(
            pools.share[members], start, pools.group[step.rows], new_key(rng)
        )
        found = step.now.A[members[places]][None]
        return found, pools.info._replace(move_rate=move_rate(step, found))

    def matrix(self, step: Step, rng: np.random.Generator) -> Matrix:
        """Return the exact average over each pool. All particles must be targets."""
        pools = _Pools(step)
        kin, _ = group_states(np.column_stack([pools.group, step.now.A]))
        stay = np.bincount(kin, pools.share)[kin].mean()
        pools.info = pools.info._replace(move_rate=max(1 - float(stay), 0.0))
        return pools


class _Pools:
    def __init__(self, step: Step) -> None:
        now, self.step = step.now, step
        self.group, first = group_states(now.X)
        self.count = len(first)
        # From the log-weights, since a whole pool's weights may have underflowed.
        top = np.full(self.count, -np.inf)
        np.maximum.at(top, self.group, now.lw)
        weight = np.exp(now.lw - top[self.group])
        self.share = weight / np.bincount(self.group, weight)[self.group]
        origin = take(step.past.X, now.A)
        foreign = ~same_states(origin, take(origin, first[self.group]))
        met = np.bincount(self.group, foreign)[self.group] > 0
        self.info = Info(meeting_rate=float(np.mean(met & (now.lw > -np.inf))))
        self._own = Sparse(step, step.ancestors[None], self.info)

    def forward(self, S: Array, psi: PairFunction | None) -> Array:
        terms = self.share[:, None] * self._own.forward(S, psi)
        pooled = [np.bincount(self.group, column) for column in terms.T]
        return take(np.column_stack(pooled), self.group)

    def backward(self, w: Array) -> Array:
        return self._own.backward(self.share * np.bincount(self.group, w)[self.group])


class PartnerKernel(_CoupledKernel):
    """ITR: a particle that met its partner has the partner's ancestor too."""

    scheme = "itr"

    def draw(self, step: Step, rng: np.random.Generator) -> tuple[Array, Info]:
        """See `Kernel.draw`."""
        second, share, info = _partners(step)
        found = np.where(rng.random(step.n) < share, second, step.ancestors)[None]
        return found, info._replace(move_rate=move_rate(step, found))

    def matrix(self, step: Step, rng: np.random.Generator) -> Matrix:
        """Return the exact average over both ancestors."""
        second, share, info = _partners(step)
        both = np.stack([step.ancestors, second])
        return Sparse(step, both, info, np.stack([1 - share, share]))


def _partners(step: Step) -> tuple[Array, Array, Info]:
    now = step.now
    assert now.partners is not None
    second, share = now.partners.A[step.rows], now.partners.share[step.rows]
    met = (now.partners.A != now.A) & (now.lw > -np.inf)
    moves = float(np.mean(share * (second != step.ancestors)))
    return second, share, Info(move_rate=moves, meeting_rate=float(met.mean()))
