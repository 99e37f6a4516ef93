"""Rounds of independent runs, each larger than the last, until the runs agree.

Where whole paths could not agree within the budget, the means are weighed over lags.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import coordinates
from ...base.checks import require_memory
from ...base.progress import bar
from ...base.warning import Held, held_warnings
from ...filters.block import stored_bytes
from ...filters.feynman_kac import Bootstrap
from ...filters.lookahead.pilots import loglik_variance
from ...filters.smc import SMC
from ...reading.data.series import series_of
from ...smoothers.diagnostics.coalescence import coalescence
from ...smoothers.modes.offline import sample_paths
from .choice import COLLAPSED, Choice, choose_again, choose_filter
from .lagging import LaggedRuns
from .pooling import FEWEST, Errors, Pool
from .runs import Run, run_filter, run_smoother
from .work import of_lags, of_run

#: Runs in a round: the fewest whose spread is a usable estimate of the error.
RUNS = 4

#: The work after which no round is begun: about half a minute. See `work.py`.
BUDGET = 2e9
# A long series may use this many times the work of its first round: one more round.
_LONG = 5
#: While runs die, the likelier cause is an impossible observation: give up early.
WHILE_DEAD = 1 / 50

# A run stays within the first of these, in bytes: its history, and two batches of its
# paths, each within the second. Beyond that, a round has more runs.
_HISTORY, _BATCH = 2**29, 2**26

# A round is this many times larger than the last: enough to matter, and no leap in the
# dark, since errors that are large are poorly measured. Those of lags are not so large.
_LEAST_GROWTH, _MOST_GROWTH = 4, 16

#: Four runs may understate the error, so rounds go on until it is this far under.
MARGIN = 0.7

# The weights of these have heavy tails, which show first in the likelihood. So it too
# must be precise, while a round takes under this share of the budget. The second needs
# more, since a rare outcome that later data favour has few particles at first.
_HEAVY_TAILED = {"look-ahead": 1 / 200, COLLAPSED: 1 / 50}

# An unbiased estimate is 100 times too large in under 1% of runs (Markov's inequality).
_LUCKY = math.log(100)

# Lags are tried if two paths of a run share a particle so often on average, or at some
# time, unless the round takes so little of the budget that larger ones can follow.
_CROWDED, _BOTTLENECK, _CHEAP = 0.03, 0.2, 1 / 200
# Whole paths tell more, so lags must leave under this share of a coordinate's error.
_WORTH_LAGS = 0.75
# Beyond this many sd, the filter is lost, and a lag's errors cannot be measured.
_LOST = 0.3


class Round(NamedTuple):
    """Some pooled runs of equal size, and what the model warned of in them."""

    choice: Choice
    pool: Pool
    errors: Errors
    warnings: list[Held]
    work: float
    by_lags: bool
    streams: list[Any]  # the state of np.random before each run

    @property
    def size(self) -> int:
        """The particles of all its runs."""
        return self.pool.N * len(self.pool.logliks)

    @property
    def error(self) -> float:
        """The figure that must be under the tolerance."""
        return self.errors.worst

    def is_refuted_by(self, other: "Round") -> bool:
        """Tell whether it has missed likelihood that another round found."""
        gap, noise = other.pool.loglik - self.pool.loglik, self.errors.loglik
        return gap > _LUCKY + 3 * min(noise, 1.0)  # a larger noise is not well measured


def paths_for(N: int, tolerance: float) -> int:
    """Return `N`, or so many draws that their own noise is half the tolerance."""
    return max(N, math.ceil((2 / max(tolerance, 1e-9)) ** 2))


def budget_after(first: float) -> float:
    """Return the work that all rounds may take, given that of the `first`."""
    return max(BUDGET, _LONG * first)


def most_particles(pf: SMC, paths: int = 0) -> int:
    """Return how many a run like this one may have, beside a batch of some `paths`."""
    width = coordinates(pf.X).shape[1] + np.shape(getattr(pf.wgts, "rows", [[]]))[1]
    room = _HISTORY - 2 * paths * _bytes_of_a_path(pf)
    return room // (stored_bytes(width) * pf.t)


def _bytes_of_a_path(pf: SMC) -> int:
    return (8 * coordinates(pf.X).shape[1] + 4) * pf.t


class Rounds:
    """The search for `N` paths whose means are within `tolerance`."""

    def __init__(
        self, plain: Bootstrap, N: int, tolerance: float, progress: bool | None
    ) -> None:
        self.plain, self.tolerance, self.progress = plain, tolerance, progress
        self.M = paths_for(N, tolerance)
        require_memory(
            32.0 * self.M * plain.T,
            f"{self.M} paths",
            "Lower N, or raise tolerance: it takes 4 / tolerance**2 paths.",
        )
        self.least = self.most = math.ceil(self.M / 2)  # particles in a run
        self.done: list[Round] = []

    def run(self) -> Round:
        """Return the first round that is accurate enough, or else the best."""
        with held_warnings() as held:
            choice = choose_filter(self.plain)
        self._play(choice, RUNS * self.least)
        while not self._is_final(best := self._best()):
            last = self.done[-1]
            left = self._left(1.0 if best.pool.loglik > -np.inf else WHILE_DEAD)
            if (growth := min(self._growth(last), left / last.work)) < 2:
                break
            # One round may be merely too small. A long series' lags need no guides.
            is_stuck = len(self.done) > 1 or not last.errors.is_trusted
            if is_stuck and not last.pool.lagged:
                choice = choose_again(self.plain, choice)
            self._play(choice, int(growth * last.size))
        if best is not self.done[-1]:  # its paths are gone, so it is run again
            self._play(best.choice, best.size, best.streams)
            best = self.done[-1]
        return best._replace(warnings=held + best.warnings)

    def _left(self, share: float = 1.0) -> float:
        """Return the work that is left of some share of the budget."""
        budget = budget_after(self.done[0].work)
        return share * budget - sum(each.work for each in self.done)

    def _is_final(self, found: Round) -> bool:
        error = found.error
        if found.work < _HEAVY_TAILED.get(found.choice.name, 0) * BUDGET:
            error = max(error, found.errors.loglik)
        return found.errors.is_trusted and error <= MARGIN * self.tolerance

    def _best(self) -> Round:
        """Return the latest round that no other has shown to be wrong."""
        sound = [a for a in self.done if not any(map(a.is_refuted_by, self.done))]
        return sound[-1]

    def _growth(self, last: Round) -> float:
        """Return what should bring the error to half the tolerance, within limits."""
        wanted = (2 * last.error / self.tolerance) ** 2
        return min(max(wanted, _LEAST_GROWTH), np.inf if last.by_lags else _MOST_GROWTH)

    def _play(self, choice: Choice, size: int, again: Sequence[Any] = ()) -> None:
        """Run and pool filters of `size` particles in all, or repeat some `again`."""
        for earlier in self.done:
            earlier.pool.free()
        runs = len(again) or max(RUNS, math.ceil(size / self.most))
        pool, work, streams = Pool(size // runs, self.M), 0.0, []
        label = f"Runs of {pool.N} particles"
        with held_warnings() as held, bar(runs, label, self.progress) as advance:
            for k in range(runs):
                if again:
                    np.random.set_state(again[k])
                streams.append(np.random.get_state(legacy=False))
                work += self._add_run(choice, pool, runs)
                advance(1)
        found = Round(choice, pool, pool.errors(), held, work, False, streams)
        self.done.append(found)
        if pool.over_lags and self._needs_lags(found):
            self.done[-1] = found._replace(errors=pool.errors(True), by_lags=True)

    def _needs_lags(self, whole: Round) -> bool:
        """Tell whether whole paths are out of reach, and lags do clearly better."""
        growth = (whole.error / (MARGIN * self.tolerance)) ** 2
        is_enough = growth <= 1 and whole.errors.is_trusted
        if is_enough or max(growth, 2) * whole.work <= self._left():
            return False
        limits = np.minimum(_WORTH_LAGS * whole.errors.by_coordinate, _LOST)
        return bool((whole.pool.errors(True).by_coordinate < limits).any())

    def _add_run(self, choice: Choice, pool: Pool, runs: int) -> float:
        """Add a run to the pool, and return its work. Its history is then freed."""
        pf = run_filter(choice, pool.N)
        batch = min(max(_BATCH // _bytes_of_a_path(pf), FEWEST), self.M)
        self.most, work = max(self.least, most_particles(pf, batch)), of_run(pf)
        if not np.isfinite(pf.logLt):
            pool.add_death(int(np.argmin(np.array(pf.summaries.ESSs) > 0)))
            return work
        M = max(pool.share_of(pf.logLt), self.least)
        run = run_smoother(choice, pf, min(M, batch), False, quiet=True)
        may_lag = not pool.logliks and choice.name != COLLAPSED
        if may_lag and runs * work > _CHEAP * BUDGET and _is_crowded(run):
            pool.lagged = LaggedRuns(
                series_of(self.plain), run.history.like, runs, self.M
            )
        more = (
            sample_paths(run.history, run.kernel, min(left, batch), None, False, True)
            for left in range(M - batch, 0, -batch)
        )
        pool.add(run.paths, loglik_variance(pf), more)
        if pool.lagged is None or pool.deaths:
            return work
        pool.lagged.add(run.history, run.kernel)
        return work + of_lags(pf.t, pf.N, coordinates(pf.X).shape[1])


def _is_crowded(run: Run) -> bool:
    _, shared = coalescence(run.paths.indices, run.history.N)
    return bool(shared.mean() > _CROWDED or shared.max() > _BOTTLENECK)
