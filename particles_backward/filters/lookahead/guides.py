"""A filter with several guides, each of which steers a share of one cloud.

Guide k has its own psi_k and its own move q_k. Guide 0 is the plain move, with no psi.
The filter is twisted by the mean of psi_k / Z_k, where Z_k is the mean of psi_k under
the filter's own cloud. So each guide gets an equal share, however likely its mode is. A
particle moves by guide k in proportion to that term, and is weighed against the whole
mixture: the balance heuristic of Veach and Guibas (1995).
"""

import copy
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, coordinates, plain
from ...base.interfaces import Law, Model
from ...reading.calls.errors import dated
from ...reading.calls.noises import First, Given, move_by
from ...reading.laws.locscale import LocScale
from ...reading.laws.moves import rows_of
from ...reading.laws.substeps import count_substeps, finish_move, substeps_to
from ...tracing import KEY, Noise, Tables
from ..move import Guide
from .balance import MOST_LOG_PSI, Balance, BalancedPass, balance, log_sum
from .by_noise import BRANCH, NoiseTwisting, cannot_condition
from .twisting import Twisting, tilt

Member = Twisting | NoiseTwisting


class Guides(Tables, Guide):
    """The plain move, and those of some `members` of one kind.

    Attributes
    ----------
    offsets : (T, K, 1) array
        The log of Z_0 / (K Z_k). A run writes them, so each has a copy `for_run`.
    log_proposals : (T, K, N) array
        If a run is asked to keep them: each guide's term of the mixture at each move.
    """

    pass_class = BalancedPass
    is_known_ahead = False

    def __init__(self, members: Sequence[Member]) -> None:
        self.members, K = tuple(members), len(members) + 1
        self.centre, self.bend, self.slope = (
            np.stack([getattr(each, name) for each in members], axis=1)
            for name in ("centre", "bend", "slope")
        )
        self.gradient = (
            members[0].gradient if isinstance(members[0], Twisting) else None
        )
        self.offsets = np.zeros((len(self.centre), K, 1))
        self.log_proposals = np.empty((0, K, 0), np.float32)

    def for_run(self, kept: int = 0) -> "Guides":
        """Return a copy for one run, which has `log_proposals` of so many particles."""
        own, (T, K, _) = copy.copy(self), self.offsets.shape
        own.offsets = np.zeros((T, K, 1))
        own.log_proposals = np.empty((T if kept else 0, K, kept), np.float32)
        return own

    @property
    def tables(self) -> Balance:
        """What compiled code needs."""
        centre, slope = plain(self.centre[..., 0]), plain(self.slope[..., 0])
        return Balance(
            centre, plain(self.bend), slope, self.offsets, self.log_proposals
        )

    def suits(self, ssm: Model, X: Array) -> bool:
        """Tell whether they can steer another model."""
        return self.members[0].suits(ssm, X)

    def tilted(self, law: Law, t: int, Xp: Array) -> LocScale | None:
        """See `Twisting.tilted`. The bound is tight in the first guide's mode."""
        if self.gradient is None:
            return None
        log_psi = self.log_psi(t - 1, Xp)
        return tilt(law, Xp, log_psi, self.gradient[t], self.centre[t][0])

    def log_shares(self, t: int, x: Any) -> Any:
        """Return the (K, n) logs of the terms of psi."""
        point = np.stack(rows_of(x))
        centre, bend, slope = self.centre[t], self.bend[t], self.slope[t]
        logs = [np.zeros_like(point[0], float)]
        for k in range(len(self.members)):
            u = point - centre[k]
            logs.append((u * (slope[k] - bend[k] @ u)).sum(axis=0))
        return np.clip(np.stack(logs), -MOST_LOG_PSI, MOST_LOG_PSI) + self.offsets[t]

    def log_psi(self, t: int, x: Any) -> Any:
        """See `Psi.log_psi`."""
        return log_sum(self.log_shares(t, x))

    def move(self, ssm: Model, t: int, xp: Array | None, n: int) -> "MixedMove":
        """See `Psi.move`."""
        K = len(self.members) + 1
        equal = np.full((K, n), -np.log(K))
        shares = equal if xp is None else self.log_shares(t - 1, xp)
        return MixedMove(self, ssm, t, xp, shares)

    def balanced(self, t: int, x: Array, lw: Array) -> Array:
        """Set the offsets by a cloud with filtering log-weights, and return log psi."""
        shares = np.empty((len(self.members) + 1, len(x)))
        return balance(self.tables, t, plain(coordinates(x)), plain(lw), shares)

    @staticmethod
    def mixed_substep(ssm: Model, *arguments: Any, key: int = KEY) -> tuple[Any, Any]:
        """Take members, a sub-step's number, states, and (n, K) terms of the mixture.

        Return new states, and those terms with each guide's density over the model's.
        """
        *members, s, x, logs = arguments
        step = _gaussian if isinstance(members[0], Twisting) else _by_noise
        x, logs = step(ssm, members, s, x, logs.T, key)
        return x, logs.T


class MixedMove(NamedTuple):
    """A move to time `t` by any of the guides. It is weighed over psi too."""

    guides: Guides
    ssm: Model
    t: int
    xp: Any
    log_shares: Array

    def sample(self, key: int) -> tuple[Array, Array]:
        """See `SteeredMove.sample`."""
        guides, ssm, t, x, logs = self
        nsteps, logs = count_substeps(ssm) if t else 0, logs.T
        with dated(t, "PX"):
            for j, s in enumerate(substeps_to(t, nsteps) if nsteps else [t]):
                x, logs = guides.mixed_substep(
                    ssm, *guides.members, s, x, logs, key=key + j
                )
            x = finish_move(ssm, t, x) if nsteps else x
        if len(guides.log_proposals):
            guides.log_proposals[t] = logs.T
        return x, -log_sum(logs.T)

    def log_ratio(self, x: Array) -> Array:
        """See `SteeredMove.log_ratio`."""
        guides, ssm, t, xp, logs = self
        first = guides.members[0]
        if not isinstance(first, Twisting):
            raise cannot_condition()
        move, logs = first.read(ssm, t, xp, len(x)), logs.copy()
        for k, member in enumerate(guides.members, 1):
            logs[k] -= member.steered(move, t, xp, len(x)).log_ratio(x)  # type: ignore[union-attr]
        return -log_sum(logs)


def _picker(logs: Any, noise: Noise) -> Any:
    """Draw a guide for each particle. Return what takes its own of K values."""
    edges = np.exp(logs - logs.max(axis=0)).cumsum(axis=0)
    beyond = edges[:-1] <= noise.uniform() * edges[-1]

    def pick(value: Any, *others: Any) -> Any:
        for k, other in enumerate(others):
            value = np.where(beyond[k], other, value)
        return value

    return pick


def _gaussian(
    ssm: Model, members: list[Twisting], t: Any, xp: Any, logs: Any, key: int
) -> tuple[Any, Any]:
    n = logs.shape[1]
    move, noise = members[0].read(ssm, t, xp, n), Noise(n, key).branch(BRANCH)
    if not move.noisy:
        return move.states(None, n), logs
    laws = [member.steered(move, t, xp, n) for member in members]
    e = noise.normal(len(move.noisy))
    z = _picker(logs, noise)(e, *[law.noise(e) for law in laws])
    terms = [logs[k] - law.log_ratio_at(z) for k, law in enumerate(laws, 1)]
    return move.states(z, n), np.stack([logs[0], *terms])


def _by_noise(
    ssm: Model, members: list[NoiseTwisting], s: Any, x: Any, logs: Any, key: int
) -> tuple[Any, Any]:
    n, laws = logs.shape[1], [member.law(s, x) for member in members]
    noise = Noise(n, key).branch(BRANCH)
    e, pick = noise.normal(laws[0].spread.shape[0] + 1)[1:], _picker(logs, noise)
    z = pick(e, *[law.noise(e) for law in laws])
    by_choice = zip(*[member.outcomes for member in members])
    aims = [pick(-1, *outcomes) for outcomes in by_choice]
    given = (First if x is None else Given)(n, key, z, aims)
    x = move_by(ssm, s, x, given)
    terms = [
        logs[k] - law.log_ratio_at(z) + given.log_insistence(member.outcomes)
        for k, (law, member) in enumerate(zip(laws, members), 1)
    ]
    logs = np.stack([logs[0], *terms])
    return x, functools.reduce(np.subtract, given.log_weights, logs)
