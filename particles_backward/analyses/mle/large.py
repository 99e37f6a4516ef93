"""Fit a simulator whose likelihood is too dear to measure to a tenth of a unit.

Plain filters give shares of the score, by replay or else by long differences. They are
averaged until a budget is spent. Nothing checks the result, so it is not `converged`.
"""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array
from ...reading.laws.substeps import count_substeps
from .ascent import PRECISION, Top, ascend
from .climbing import MOST_NOISE, frame_of_scales
from .frame import Frame
from .likelihood import FINELY, SPARINGLY, Likelihood
from .outer import OuterProduct
from .response import MOVES, fewest_points
from .scales import find_scales
from .shares import ASTRAY, BENDS, TRACKING, by_probes, by_replay, by_replay_if_close
from .surface import Surface

REPLAYS, DIFFERENCES = "replayed noise", "differences of the filter's likelihood"

# A simulator is long if a particle makes so many moves. With fewer, even the largest
# filters of a regression take under a second.
_LONG = 2500

# The shares cost so many filters of 1000 particles, or so many for each parameter.
_BUDGET, _BUDGET_EACH = 400, 20

# Filters are sized for so many looks. A third climb, and the others are averaged.
_LOOKS = 36

# With fewer particles, a long series loses track too often.
_FEWEST = 200

# Replays see every sharp turn of a particle, as near a floor. That makes them noisy,
# which shows in standard errors so many times smaller than long steps give.
_SHARP = 1.6

# Steering is given up only for plain filters with under so many times its variance. The
# measure is rough, and a steered run costs several plain ones.
_WORSE = 1000

# Filters that go astray make any step look long. So a bounded parameter then starts
# with at least this scale, which is about the least that the published models have.
_LEAST_LOG_SCALE = 0.01

# Replays are sound if steps of these shares of each parameter give like slopes.
_PROBES, _ALIKE = (1e-5, 1e-3), 0.5


def is_long_simulator(likelihood: Likelihood, u: Array) -> bool:
    """Tell whether the model is one that may need this search."""
    is_long = likelihood.ledger.moves >= _LONG
    return is_long and bool(count_substeps(likelihood.space.model(u)))


def can_start_plain(likelihood: Likelihood, u: Array) -> bool:
    """Tell whether plain filters are the way to climb from afar.

    They are noisy there, but steering is a better guide only if it is all but exact.
    """
    if (noise := _noise(likelihood.plain_surface(u), u)) < MOST_NOISE:
        return True
    return noise < np.inf and likelihood.surface_at(u, SPARINGLY).resamples


def must_stay_plain(likelihood: Likelihood, u: Array, plain: Surface) -> bool:
    """Tell whether the checked search would cost too much, and `plain` filters do."""
    best = likelihood.surface_at(u, SPARINGLY)
    noise, plain_noise = best.N * best.variance, plain.N * plain.variance
    if not any(part.filters.twisted for part in best.parts):
        noise = max(noise, plain_noise)  # a few trial runs may agree by luck
    N = noise / np.sqrt(best.units) / FINELY.variance
    moves = fewest_points(len(u)) * N * likelihood.ledger.moves
    serves = plain.variance < TRACKING**2 or plain_noise < _WORSE * noise
    return best.resamples and moves > MOVES and serves


def _noise(surface: Surface, u: Array) -> float:
    """Return the sd of a few values; NaN if a filter dies."""
    return float(np.std([surface.renewed()(u) for _ in range(SPARINGLY.runs)], ddof=1))


class LargeSearch:
    """From far off to the end of its budget. The `method` says what gave the shares."""

    def __init__(self, likelihood: Likelihood, u: Array) -> None:
        self.ledger = likelihood.ledger
        self._allowance = max(_BUDGET, _BUDGET_EACH * len(u))
        self._budget = self.ledger.spent + self._allowance
        surface = likelihood.plain_surface(u)
        if (scales := _scales_by_replay(surface, u)) is not None:
            self._take(REPLAYS, surface, frame_of_scales(surface, u, scales))
            return
        noise = np.fmin(_noise(surface, u), MOST_NOISE)
        scales = find_scales(surface, u, noise) / np.sqrt(1 + BENDS * noise)
        if noise > ASTRAY:
            scales = np.maximum(scales, _LEAST_LOG_SCALE * surface.space.bounded)
        self._take(DIFFERENCES, surface, frame_of_scales(surface, u, scales))

    def _take(self, method: str, surface: Surface, frame: Frame) -> None:
        """Start a survey. Besides its shares, a look has two runs to try its step."""
        is_replay, q = method == REPLAYS, len(frame.u)
        runs = 2 + (1 + q if is_replay else 2 * q)
        N = max(int(1000 * self._allowance / (_LOOKS * runs)), _FEWEST)
        source = by_replay_if_close if is_replay else by_probes
        self.survey = OuterProduct(surface.but(N=N), source, True, 0)
        self.method, self.frame, self._look = method, frame, self.ledger.price(runs, N)

    def climb(self, note: Callable[[Top], None]) -> Array:
        """Return a point at which the values have ceased to rise."""
        self.frame = self._ascend(note).frame
        return self.frame.u

    def finish(self, note: Callable[[Top], None]) -> Top:
        """Average looks until the budget is spent."""
        if self.method == REPLAYS:
            self._try_probes()
        self.survey.precision = PRECISION
        return self._ascend(note)

    def _try_probes(self) -> None:
        """Go on by long differences, if they show that replays are too sharp."""
        surface = self.survey.surface
        if local := OuterProduct(surface, by_probes, True, 0).look(self.frame):
            errors = [local.frame.errors, self.frame.errors]
            if np.any(errors[0] > _SHARP * errors[1]):
                self._take(DIFFERENCES, surface, local.frame)

    def _ascend(self, note: Callable[[Top], None]) -> Top:
        left = self._budget - self.ledger.spent
        self.survey.rounds = max(int(left / self._look), 2)
        return ascend(self.survey, self.frame, note)

    def surface(self) -> Surface:
        """Return its filters, with the noise that it last measured."""
        surface = self.survey.surface
        noise = self.survey.noise**2 * surface.N / len(surface.parts)
        return surface.but(parts=[part._replace(noise=noise) for part in surface.parts])


def _scales_by_replay(surface: Surface, u: Array) -> Array | None:
    """Return each parameter's scale; None if replays miss jumps, as in counts."""
    sizes = surface.space.sizes(u)
    near, far = (by_replay(surface, u, np.diag(sizes), 0.0, h).rows for h in _PROBES)
    gaps, lengths = (np.linalg.norm(a, axis=0) for a in (far - near, far))
    return sizes / np.maximum(lengths, 1.0) if all(gaps < _ALIKE * lengths) else None
