"""The noisy route on a budget, for a simulator whose likelihood is very dear.

A regression would need too many values. So the first phase goes on, and averages the
scores of small plain filters. The information is their outer product.
"""

import numpy as np

from ...base.arrays import Array
from ...reading.laws.substeps import count_substeps
from . import response
from .ascent import Ascent
from .frame import Estimate, Frame, Note
from .gradients import (
    ASTRAY,
    FAR,
    MOST_NOISE,
    TRACKING,
    by_differences,
    by_replay,
    noisy_scales,
    scales_by_replay,
)
from .loglik import LogLikelihood
from .problem import FINELY, SPARINGLY, Problem

# A simulator is long if a particle makes so many moves. With fewer, even the largest
# filters of a regression take under a second.
_LONG = 2500

# The search costs so many filters of 1000 particles, or so many for each parameter.
_BUDGET, _BUDGET_EACH = 400, 20

# The check costs this share of that, in so many runs for each parameter.
_CHECK, _CHECK_RUNS = 0.17, 5

# Filters are sized for so many rounds. A third climb, and the others are averaged.
_ROUNDS = 36

# With fewer particles, a long series loses track too often.
_FEWEST = 200

# Replays halve the runs. But they see every sharp turn of a particle, as near a floor,
# and take that noise for information. So they are only for over so many parameters.
_FEW = 10

# Steering is first tried on this share of the data, since learning it is dear.
_SAMPLE = 0.1

# Steering is given up only for plain filters with under so many times its variance. The
# measure is rough, and a steered run costs several plain ones.
_WORSE = 1000

# Filters that go astray make any step look long. So a bounded parameter then starts
# with at least this scale, which is about the least that the published models have.
_LEAST_LOG_SCALE = 0.01


def budgeted(problem: Problem, u: Array) -> "Budgeted | None":
    """Return the search of a long simulator, if plain filters can climb from `u`.

    They are noisy there, but steering is a better guide only if it is all but exact.
    """
    if problem.ledger.moves < _LONG or not count_substeps(problem.space.model(u)):
        return None
    plain = problem.plain(u)
    noise = float(np.std([plain.renewed()(u) for _ in range(SPARINGLY.runs)], ddof=1))
    if noise < MOST_NOISE or (noise < np.inf and problem.at(u, SPARINGLY).resamples):
        return Budgeted(plain, u, min(noise, MOST_NOISE))
    return None


class Budgeted:
    """A search from `u`, where the values of some `plain` filters have a `noise`."""

    def __init__(self, plain: LogLikelihood, u: Array, noise: float) -> None:
        self.ledger, p = plain.ledger, len(u)
        allowance = max(_BUDGET, _BUDGET_EACH * p)
        self._check_N = self.ledger.size(_CHECK_RUNS * p, _CHECK * allowance)
        self._budget, bounded = self.ledger.spent + allowance, plain.space.bounded
        # Besides its scores, a round has two runs to try its step.
        source, runs = by_replay, 3 + p
        if p <= _FEW or (scales := scales_by_replay(plain, u)) is None:
            source, runs = by_differences, 2 + 2 * p
            least = _LEAST_LOG_SCALE * bounded * (noise > ASTRAY)
            scales = np.maximum(noisy_scales(plain, u, noise), least)
        N = max(self.ledger.size(_ROUNDS * runs, allowance), _FEWEST)
        frame = Frame.diagonal(u, scales, bounded, FAR)
        self._ascent = Ascent(plain.but(N=N), source, frame)
        self._round = self.ledger.price(runs, N)

    def climb(self, note: Note, precision: float = np.inf) -> Estimate:
        """See `Ascent.run`."""
        rounds = int((self._budget - self.ledger.spent) / self._round)
        return self._ascent.run(max(rounds, 2), note, precision)

    def must_go_on(self, problem: Problem) -> bool:
        """Tell whether precise values would cost too much, and plain filters do."""
        u, plain = self._ascent.estimate.frame.u, self._ascent.loglik
        plain_noise = plain.N * plain.variance
        for share in _SAMPLE, 1.0:
            best = problem.first(share).at(u, SPARINGLY)
            noise = best.N * best.variance / share
            if not any(part.filters.twisted for part in best.parts):
                noise = max(noise, plain_noise)  # a few trial runs may agree by luck
            N = noise / np.sqrt(plain.units) / FINELY.variance
            moves = response.fewest_points(len(u)) * N * self.ledger.moves
            serves = plain.variance < TRACKING**2 or plain_noise < _WORSE * noise
            if best.resamples and moves > response.MOVES and serves:
                return True
        return False

    def for_check(self) -> LogLikelihood:
        """Return filters by which the check costs what it may.

        Their noise is taken for that of the search's own: where it comes from a few
        outliers, more particles hardly lower it.
        """
        larger = self._ascent.loglik.but(N=self._check_N)
        return larger.with_variance(self._ascent.usual_variance())
