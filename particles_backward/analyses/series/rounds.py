"""Rounds of independent runs, each larger than the last, until the runs agree.

Steered runs may share a fault, such as a missed mode. So if there is any doubt, the
plain filter gets a round too, and the one that promises more is pursued. Where whole
paths could not agree within the budget, the means are weighed over lags.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import coordinates
from ...base.checks import require_memory
from ...base.progress import bar
from ...base.warning import Held, held_warnings
from ...filters.feynman_kac import Bootstrap
from ...reading.calls.forward import is_twisted
from ...reading.data.series import series_of
from ...smoothers.diagnostics.coalescence import coalescence
from .choice import Choice, Choosers, choose_untwisted, steer_locally
from .lagging import LaggedRuns
from .pooling import Errors, Pool
from .runs import Run, run_filter, run_smoother
from .work import count_moves, of_lags, of_smoothing

# Runs in a round: the fewest whose spread is a usable estimate of the error.
_RUNS = 4

#: The work after which no round is begun: about half a minute. See `work.py`.
BUDGET = 2e9
# A long series may use this many times the work of its first round: one more round.
_LONG = 5
# While every run dies, the likelier cause is an impossible observation: give up early.
_WHILE_DEAD = 1 / 50

# A run's history stays within this many bytes. Beyond that, a round has more runs.
_HISTORY = 2**29

# A round is this many times larger than the last: enough to matter, and no leap in the
# dark, since errors that are large are poorly measured. Those of lags are not so large.
_LEAST_GROWTH, _MOST_GROWTH = 4, 16

# Four runs may understate the error, so rounds go on until it is this far under.
_MARGIN = 0.7

#: The error at any one time may be this many tolerances. A long series would hide it.
LOCAL = 4

# An unbiased estimate is 100 times too large in under 1% of runs (Markov's inequality).
_LUCKY = math.log(100)

# With one mode, learning ends within this many rounds. If not, agreement is not enough.
_SLOW_LEARNING = 8

# A steered particle costs about twice a plain one, and its errors have heavier tails.
_STEERED = 4

# Lags are tried if two paths of a run share a particle so often on average, or at some
# time, unless the round takes so little of the budget that larger ones can follow.
_CROWDED, _BOTTLENECK, _CHEAP = 0.03, 0.2, 1 / 200
# Whole paths tell more, so lags must leave under this share of a coordinate's error.
_WORTH_LAGS = 0.75
# Beyond this many sd, the filter is lost, and a lag's errors cannot be measured.
_LOST = 0.3

# A stretch is hard where the bias that all runs have is over so many tolerances.
_HARD = 2.5


class Round(NamedTuple):
    """Some pooled runs of equal size, and what the model warned of in them."""

    choices: list[Choice]
    pool: Pool
    errors: Errors
    warnings: list[Held]
    work: float
    by_lags: bool

    @property
    def size(self) -> int:
        """The particles of all its runs."""
        return self.pool.N * len(self.pool.logliks)

    @property
    def error(self) -> float:
        """The figure that must be under the tolerance."""
        return max(self.errors.overall, self.errors.by_time.max() / LOCAL)

    @property
    def is_steered(self) -> bool:
        """Whether any of its filters looked ahead all along."""
        return any(choice.name == "look-ahead" for choice in self.choices)

    @property
    def may_miss_modes(self) -> bool:
        """Whether its steering was so slow to learn that there may be other modes."""
        learnt = [c.fk.approximation for c in self.choices if is_twisted(c.fk)]
        return any(each.rounds > _SLOW_LEARNING for each in learnt)

    def is_refuted_by(self, other: "Round") -> bool:
        """Tell whether it has missed likelihood that another round found."""
        gap, noise = other.pool.loglik - self.pool.loglik, self.errors.loglik
        if gap > _LUCKY + 3 * min(noise, 1.0):  # a larger noise is not well measured
            return True
        # Steered runs can agree closely on one mode, so a smaller gap tells on them.
        if not self.is_steered or other.is_steered:
            return False
        by_chance = 3 * math.hypot(noise, other.errors.loglik)
        return gap > (0.0 if self.may_miss_modes else by_chance)


class Rounds:
    """The search for `N` paths whose means are within `tolerance`."""

    def __init__(
        self, plain: Bootstrap, N: int, tolerance: float, progress: bool | None
    ) -> None:
        self.plain, self.tolerance, self.progress = plain, tolerance, progress
        # So many paths that their own noise is half the tolerance.
        self.M = max(N, math.ceil((2 / max(tolerance, 1e-9)) ** 2))
        require_memory(
            32.0 * self.M * plain.T,
            f"{self.M} paths",
            "Lower N, or raise tolerance: it takes 4 / tolerance**2 paths.",
        )
        self.choosers = Choosers(plain)
        self.least = self.most = math.ceil(self.M / 2)  # particles in a run
        self.done: list[Round] = []

    def run(self) -> Round:
        """Return the first round that is accurate enough, or else the best."""
        self._play(lambda: self.choosers.first(_RUNS), _RUNS * self.least)
        while not self._is_final(best := self._best()):
            last, choose = self._most_promising()
            left = self._left(1.0 if best.pool.loglik > -np.inf else _WHILE_DEAD)
            growth = min(self._growth(last), left / last.work)
            if last.pool.over_lags and choose == self._unsteered:
                growth = min(growth, 2)  # a long series cannot afford two large rounds
            if growth < 2:
                break
            self._play(choose, int(growth * last.size))
        return best

    def _left(self, share: float = 1.0) -> float:
        """Return the work that is left of some share of the budget."""
        budget = max(BUDGET, _LONG * self.done[0].work)
        return share * budget - sum(each.work for each in self.done)

    def _is_final(self, found: Round) -> bool:
        unopposed = all(each.is_steered for each in self.done)
        accurate = found.error <= _MARGIN * self.tolerance
        return accurate and not (found.may_miss_modes and unopposed)

    def _is_refuted(self, found: Round) -> bool:
        return any(found.is_refuted_by(other) for other in self.done)

    def _best(self) -> Round:
        """Return the more accurate of the latest sound rounds of the two kinds."""
        sound = [each for each in self.done if not self._is_refuted(each)]
        latest = {each.is_steered: each for each in sound}
        return min(latest.values(), key=lambda each: (each.error, -each.pool.loglik))

    def _most_promising(self) -> tuple[Round, Callable[[], list[Choice]]]:
        """Return the round to outdo, and what chooses the filters for that."""
        latest = {each.is_steered: each for each in self.done}
        if False not in latest:
            return latest[True], self._unsteered

        def cost(each: Round) -> tuple[bool, float]:
            to_finish = each.size * each.error**2 * (_STEERED if each.is_steered else 1)
            return self._is_refuted(each), to_finish

        last = min(latest.values(), key=cost)
        if last.pool.over_lags or (True in latest and not last.is_steered):
            return last, lambda: self._mended(last)
        return last, lambda: self.choosers.afresh(_RUNS)

    def _mended(self, last: Round) -> list[Choice]:
        """Return a round's filters, or ones steered through its hard stretches."""
        found, lagged = last.pool.over_lags, last.pool.lagged
        if not (found and lagged):
            return last.choices
        hard = lagged.around(found.common > _HARD * self.tolerance, found.usual)
        if not hard.any():
            return last.choices
        # Each run is steered afresh, so that a poor choice of times shows as spread.
        tries = [steer_locally(choice, found, hard) for choice in last.choices]
        steered = [choice for choice in tries if choice]
        return (steered * _RUNS)[:_RUNS] or last.choices

    def _unsteered(self) -> list[Choice]:
        has_density = self.done[0].choices[0].has_density
        reason = "its runs did better than steered ones"
        return [choose_untwisted(self.plain, has_density, reason)] * _RUNS

    def _growth(self, last: Round) -> float:
        """Return what should bring the error to half the tolerance, within limits."""
        wanted = (2 * last.error / self.tolerance) ** 2
        return min(max(wanted, _LEAST_GROWTH), np.inf if last.by_lags else _MOST_GROWTH)

    def _play(self, choose: Callable[[], list[Choice]], size: int) -> None:
        """Run and pool filters that have `size` particles in all."""
        runs = max(_RUNS, math.ceil(size / self.most))
        pool, work = Pool(size // runs, self.M), 0.0
        label = f"Runs of {pool.N} particles"
        with held_warnings() as held, bar(runs, label, self.progress) as advance:
            choices = choose()
            for k in range(runs):
                work += self._add_run(choices[k % _RUNS], pool, runs)
                advance(1)
        held += [warning for choice in choices for warning in choice.warnings]
        self.done.append(Round(choices, pool, pool.errors(), held, work, False))
        if pool.over_lags and self._needs_lags(self.done[-1]):
            self.done[-1] = Round(choices, pool, pool.errors(True), held, work, True)

    def _needs_lags(self, whole: Round) -> bool:
        """Tell whether whole paths are out of reach, and lags do clearly better."""
        growth = (whole.error / self.tolerance) ** 2
        if growth <= 1 or max(growth, 2) * whole.work <= self._left():
            return False
        limits = np.minimum(_WORTH_LAGS * whole.errors.by_coordinate, _LOST)
        return bool((whole.pool.errors(True).by_coordinate < limits).any())

    def _add_run(self, choice: Choice, pool: Pool, runs: int) -> float:
        """Add a run to the pool, and return its work. Its history is then freed."""
        pf = run_filter(choice, pool.N)
        d = coordinates(pf.X).shape[1]
        self.most = max(self.least, _HISTORY // (8 * (d + 3) * pf.t))
        moves = count_moves(self.plain.ssm, pf.t, d)
        work = of_smoothing(moves, pf.t, pf.N, traced=not pf.obstacle)
        if not np.isfinite(pf.logLt):
            pool.add_death(int(np.argmin(np.array(pf.summaries.ESSs) > 0)))
            return work
        M = max(pool.share_of(pf.logLt), self.least)
        run = run_smoother(choice, pf, M, False, quiet=True)
        if not pool.logliks and runs * work > _CHEAP * BUDGET and _is_crowded(run):
            pool.lagged = LaggedRuns(
                series_of(self.plain), run.history.like, runs, self.M
            )
        pool.add(run.paths)
        if pool.lagged is None or pool.deaths:
            return work
        pool.lagged.add(run.history, run.kernel)
        return work + of_lags(pf.t, pf.N, d)


def _is_crowded(run: Run) -> bool:
    _, shared = coalescence(run.paths.indices, run.history.N)
    return bool(shared.mean() > _CROWDED or shared.max() > _BOTTLENECK)
