"""The kernels of coupled forward passes, which evaluate no density.

They are ITR and ITRC, the kernels of Dau and Chopin for intractable transitions.
"""

import numpy as np

from ...base.arrays import Array, group_rows, is_whole, sort_by_group
from ...base.compiling import inline, jit
from ...base.sampling import bits, fill_alias, from_alias, uniform
from ...base.structs import Floats, Ints, Routine
from ...base.vectormath import exp_negative
from ..blocks.clouds import Cloud
from ..blocks.step import DONE, MEETINGS, MOVES, Step
from .compiled import SHARES, CompiledKernel


@jit
def _pool(step: Step) -> tuple[Ints, Ints, Floats]:
    """Return each particle's pool, each pool's first, and each particle's share."""
    now = step.now
    rows = np.empty((now.N, now.d), np.int64)
    for i in range(now.N):
        for c in range(now.d):
            rows[i, c] = _word(now, i, c)
    pool, first = group_rows(rows)
    # From the log-weights, since a whole pool's weights may have underflowed.
    top, share = np.full(len(first), -np.inf), np.empty(now.N)
    total, met = np.zeros(len(first)), np.zeros(len(first), np.bool_)
    for i in range(now.N):
        top[pool[i]] = max(top[pool[i]], now.lw[i])
    for i in range(now.N):
        share[i] = exp_negative(now.lw[i] - top[pool[i]])
        total[pool[i]] += share[i]
        for c in range(step.past.d):
            origin = _word(step.past, now.A[first[pool[i]]], c)
            met[pool[i]] |= _word(step.past, now.A[i], c) != origin
    for i in range(now.N):
        share[i] /= total[pool[i]]
        step.counts[MEETINGS] += met[pool[i]] & (now.lw[i] > -np.inf)
    return pool, first, share


@inline
def _word(cloud: Cloud, i: int, c: int) -> int:
    word = cloud.words[i * cloud.d + c]
    return 0 if word == cloud.zero else word


@Routine
def _draw_from_pools(step: Step, start: int, stop: int) -> int:
    pool, first, share = _pool(step)
    members, edges = sort_by_group(pool, len(first))
    N = step.now.N
    weights, table, work = np.empty(N), np.empty(N, np.int64), np.empty(N, np.uint32)
    for place in range(N):
        weights[place] = share[members[place]]
    for g in range(len(first)):
        fill_alias(weights, table, work, edges[g], edges[g + 1])
    for i in range(step.n):
        g = pool[step.rows[i]]
        place = from_alias(table, edges[g], edges[g + 1], bits(step.key, i))
        step.ancestors[i] = step.now.A[members[place]]
    return DONE


@Routine
def _average_over_pools(step: Step, start: int, stop: int) -> int:
    pool, first, share = _pool(step)
    pairs = np.empty((step.n, 2), np.int64)
    for i in range(step.n):
        step.ancestors[i], step.shares[i] = step.own[i], share[i]
        step.pools[i], pairs[i, 0], pairs[i, 1] = first[pool[i]], pool[i], step.own[i]
    kin, stay = group_rows(pairs)[0], np.zeros(step.n)
    for i in range(step.n):
        stay[kin[i]] += share[i]
    for i in range(step.n):
        step.counts[MOVES] += max(1.0 - stay[kin[i]], 0.0)
    return DONE


@Routine
def _draw_from_partners(step: Step, start: int, stop: int) -> int:
    now = _count_meetings(step)
    for i in range(step.n):
        takes_second = uniform(step.key, i) < now.shares[step.rows[i]]
        step.ancestors[i] = now.partners[step.rows[i]] if takes_second else step.own[i]
    return DONE


@Routine
def _average_over_partners(step: Step, start: int, stop: int) -> int:
    now, n = _count_meetings(step), step.n
    for i in range(n):
        step.ancestors[i], step.ancestors[n + i] = step.own[i], now.partners[i]
        step.shares[i], step.shares[n + i] = 1.0 - now.shares[i], now.shares[i]
        step.pools[i] = i
        step.counts[MOVES] += now.shares[i] * (now.partners[i] != step.own[i])
    return DONE


@inline
def _count_meetings(step: Step) -> Cloud:
    now = step.now
    for i in range(now.N):
        step.counts[MEETINGS] += (now.partners[i] != now.A[i]) & (now.lw[i] > -np.inf)
    return now


class _CoupledKernel(CompiledKernel):
    """It looks at all the particles for any target, so threads would gain nothing."""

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
    stages, average = (_draw_from_pools,), (SHARES, 1, _average_over_pools)

    def check(self, scheme: str | None, X: Array) -> None:
        """See `BackwardKernel.check`. Whole numbers coincide with no coupling."""
        if scheme is None and is_whole(X):
            self.advice = (
                "Too few particles coincide for their ancestors to be pooled. Raise "
                "N, or give the model a coupled_transition and use pb.CoupledBootstrap."
            )
        else:
            super().check(scheme, X)


class PartnerKernel(_CoupledKernel):
    """ITR: a particle that met its partner has the partner's ancestor too."""

    scheme = "itr"
    stages, average = (_draw_from_partners,), (SHARES, 2, _average_over_partners)
