"""The move of a coupled filter: who is paired with whom, and the move by real calls.

The pairing serves compiled passes too. It draws from the move's key less one, which no
sub-step does, so one key fixes all of a move that is coupled by our own means.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, coordinates, plain, same_rows, same_states, take
from ..base.compiling import jit
from ..base.interfaces import FeynmanKac, Model
from ..base.sampling import bits, uniform
from ..coupling.adjacent import adjacent_order, neighbours, ranker
from ..coupling.transitions import couple_transitions
from ..models.diffusion import DiffusionModel
from ..models.simulator import Simulator
from ..reading.calls.errors import dated
from ..reading.laws.parameters import function_of
from ..reading.laws.substeps import count_substeps
from .block import Partners
from .move import Guide
from .partners import share_of

NOISE, REFLECTION = "common noise", "reflection"


class InPairs(Guide):
    """The bootstrap's guide, for a filter that is coupled by some `scheme`."""

    __slots__ = ("scheme",)

    def __init__(self, scheme: str) -> None:
        self.scheme = scheme


class Pairs(NamedTuple):
    """The paths of a move. Path ``n + i``, if there is one, is coupled to path i."""

    starts: Array  # the row that each path starts from
    n: int
    own: Array  # the path that each particle takes


def coupling_of(ssm: Model) -> str | None:
    """Return which of our couplings a simulator has; None for any other coupling."""
    method = function_of(ssm, "coupled_transition") if count_substeps(ssm) else None
    if method is DiffusionModel.coupled_transition:
        return REFLECTION if ssm.steps_by_euler else NOISE
    return NOISE if method is Simulator.coupled_transition else None


@jit
def pair_particles(ranker: int, xp: Array, key: int) -> Pairs:
    """ITRC: pair resampled states, given as coordinates, with nearby ones."""
    N, order = len(xp), adjacent_order(ranker, xp, key - 1)
    starts, own = np.empty(N, np.int64), np.empty(N, np.int64)
    # Coupling two copies of one state would waste a particle.
    distinct, pairs = np.zeros(N // 2 + 1, np.bool_), 0
    for k in range(N // 2):
        distinct[k] = not same_rows(xp, order[2 * k], order[2 * k + 1])
        pairs += distinct[k]
    n, paired, alone = N - pairs, 0, pairs
    for k in range(N):
        is_paired, side = distinct[k // 2], k % 2
        path = paired + side * n if is_paired else alone
        starts[path], own[order[k]] = order[k], path
        paired += side * is_paired
        alone += not is_paired
    return Pairs(starts, n, own)


@jit
def pair_with_partners(ranker: int, X: Array, W: Array, A: Array, key: int) -> Pairs:
    """ITR: pair each of the ancestors `A` with a neighbour among the states `X`."""
    N, B = len(A), neighbours(ranker, X, W, A, np.int64(bits(key - 1, 0)))
    starts, own = np.empty(2 * N, np.int64), np.empty(N, np.int64)
    for i in range(N):
        # A coupling may treat its two sides differently, so a coin gives them out.
        own[i] = i + N * (uniform(bits(key - 1, 1), i) < 0.5)
        starts[own[i]], starts[2 * i + N - own[i]] = A[i], B[i]
    return Pairs(starts, N, own)


def move_in_pairs(ssm: Model, t: int, xp: Array, key: int) -> Array:
    """Make the move of ITRC. Each result stays in the row of its ancestor."""
    pairs = pair_particles(ranker(), coordinates(xp), key)
    return take(_follow(ssm, t, xp, pairs, key), pairs.own)


def move_with_partners(
    fk: FeynmanKac, t: int, X: Array, W: Array, A: Array, key: int
) -> tuple[Array, Partners]:
    """Make the move of ITR, from the ancestors `A` among the weighted states `X`."""
    points, W, A = coordinates(X), plain(W), plain(A, np.int64)
    pairs = pair_with_partners(ranker(), points, W, A, key)
    ends, other = _follow(fk.ssm, t, X, pairs, key), pairs.own - pairs.n
    x = take(ends, pairs.own)
    B = np.where(same_states(x, take(ends, other)), pairs.starts[other], A)
    with np.errstate(all="ignore"):
        share = share_of(fk.logG(t, take(X, B), x), fk.logG(t, take(X, A), x))
    return x, Partners(B, share)


def _follow(ssm: Model, t: int, X: Array, pairs: Pairs, key: int) -> Array:
    """Return the state at which each path ends."""
    a, b = pairs.starts[: pairs.n], pairs.starts[pairs.n :]
    # A lone particle pairs with itself, so that one call to the model moves all.
    sides = take(X, a), take(X, np.concatenate([b, a[len(b) :]]))
    coupling = coupling_of(ssm)
    if coupling is None:
        return np.concatenate(couple_transitions(ssm, t, *sides))
    couple = ssm.couple_by_noise if coupling == NOISE else ssm.couple_by_reflection
    with dated(t, "coupled_transition"):
        return np.concatenate(couple(t, *sides, key))
