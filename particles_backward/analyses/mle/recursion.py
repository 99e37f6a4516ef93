"""Stochastic approximation for recursive maximum likelihood, with no step size to tune.

Each block of shares of the score moves an iterate by Fisher scoring, with a gain that
falls slowly. The estimate is an average of the iterates (Polyak and Juditsky, 1992),
with one more step of scoring for the rows that they have not caught up with. While
blocks agree on the way, the gain is raised, as by Kesten (1958).
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ..parameters.space import Space

# The iterate remembers so many rows, and a share of those since it arrived, which rises
# between these over so many rows. A short memory crosses plateaus, but its own noise
# biases it: a level that jitters looks like a persistent state.
_LEAST, _SHARES, _RISE = 50, (0.03, 0.35), 20_000

# The rows in memory weigh against so many flat priors on the natural scale. That keeps
# the iterate off the plateau beside a bound, and fades (Chung and others, 2013).
_PRIORS = 1.0

# The correlations of the information are halved while so many rows are known for each
# parameter. Far from the top they mislead, as toward a noise of zero.
_HALVING_ROWS = 20

# A block is this share of that memory, within these bounds. Each has a model of its
# own, which costs as much as a hundred steps.
_SHARE, SHORTEST, LONGEST = 0.25, 20, 250

# Two blocks agree if their scores have a product of so many sd.
_AGREE = 2.0

# The gain is raised so many times at most, which any start of finite likelihood needs.
_MOST = 1e6

# The search has arrived after so many blocks at the usual gain. Until then, a run of
# blocks that agree starts the average anew.
_CALM = 12

# Weights in proportion to time let the average forget its start. It forgets faster as
# the mean score's chi-square for each parameter shows that the iterates still drift.
_POWERS, _DRIFT = (2.0, 6.0), (3.0, 10.0)

# The information remembers a third of the rows. A shorter memory would follow the
# iterate's noise, and so bias it.
_INFORMATION = 3.0

# A share counts as at most so many times the usual one. Laws with exponential tails
# all but never give that, so it leaves the estimate of a true model alone.
_OUTLIER = 15.0

# A step moves a bounded parameter this far at most on the log scale, and it stays
# within the second figure, from where it can come back.
_LOG_STEP, _EDGE = 0.5, 12.0


class Rule(NamedTuple):
    """What stays fixed."""

    space: Space
    start: Array
    forget: float

    @property
    def between(self) -> Array:
        """Which parameters have two bounds."""
        return np.isfinite(self.space.high - self.space.low)

    def inward(self, u: Array) -> Array:
        """Return the slope of a flat prior on the natural scale."""
        one_sided = -self.space.outward(u) * self.space.bounded
        return np.where(self.between, -np.tanh(u / 2), one_sided)


class Iterate(NamedTuple):
    """The state of the recursion, after `n` rows that were not missing."""

    u: Array
    estimate: Array
    means: Array  # of the iterates, and of the shares, since it arrived
    information: Array  # of one row
    size: Array  # the mean absolute share
    score: Array  # of the last block, over the root of its length
    n: int = 0
    averaged: int = 0  # the rows in the average
    boost: float = 1.0
    calm: int = 0

    @classmethod
    def at(cls, u: Array) -> "Iterate":
        """Return a start."""
        return cls(u, u, np.array([u, 0 * u]), np.zeros((len(u), len(u))), 0 * u, 0 * u)

    @property
    def has_arrived(self) -> bool:
        """Whether it has left its start behind."""
        return self.calm >= _CALM

    @property
    def is_bold(self) -> bool:
        """Whether the step to it may have been long."""
        return not self.has_arrived or self.boost > 2

    def retreat(self, u: Array) -> "Iterate":
        """Return it at a safer point, with the usual gain."""
        return self._replace(u=u, estimate=u, boost=1.0)

    def stderr(self) -> Array:
        """Return rough standard errors of a full fit of the rows so far."""
        n = max(self.n, 1)
        return np.sqrt(np.diag(np.linalg.inv(_steadied(self.information, n))) / n)

    def memory(self, rule: Rule, more: int = 0) -> float:
        """Return about how many rows the iterate rests on, after some `more`."""
        n = self.averaged + more
        usual = _LEAST + n * float(np.interp(n, (0, _RISE), _SHARES))
        return 1 / max(1 / usual, 1 - rule.forget)

    def block(self, rule: Rule) -> int:
        """Return the length of the next block."""
        return int(np.clip(_SHARE * self.memory(rule), SHORTEST, LONGEST))

    def excess(self, shares: Array) -> Array:
        """Return how many times too large each row is, which is 1 but for outliers."""
        squares = np.diag(self.information)
        usual = np.where(self.size > 0, squares / self.size.clip(1e-300), np.inf)
        usual = np.maximum(usual, np.quantile(np.abs(shares), 0.75, axis=0))
        return (np.abs(shares) / (_OUTLIER * usual)).max(axis=1).clip(1)

    def after(self, rule: Rule, shares: Array, m: int) -> "Iterate":
        """Return the next state, given the shares of a block with `m` observed rows."""
        if not m:
            return self
        shares = shares / self.excess(shares)[:, None]
        n, gain = self.n + m, min(m / self.memory(rule, m), 1.0)
        weight = max(_INFORMATION * m / n, gain * (rule.forget < 1) / _INFORMATION)
        weight = min(weight * self.boost, 0.5) if self.n else 1.0
        information = _blend(self.information, shares.T @ shares / m, weight)
        size = _blend(self.size, np.abs(shares).sum(axis=0) / m, weight)

        score = shares.sum(axis=0) / np.sqrt(m)
        bend = _steadied(information, self.averaged + m)
        agreement = self.score @ np.linalg.solve(bend, score) / np.sqrt(len(score))
        factor = 2.0 if agreement > _AGREE else 0.7 if agreement > 0 else 0.25
        boost = float(np.clip(self.boost * factor, 1, _MOST))
        pull = _PRIORS * rule.inward(self.u) / self.memory(rule, m)
        u = _moved(rule, self.u, bend, gain * (boost * score / np.sqrt(m) + pull))

        is_travelling = boost > 2 and not self.has_arrived
        averaged = m if is_travelling else self.averaged + m
        here = np.array([self.u, score / np.sqrt(m)])
        means = _blend(self.means, here, 1 - (1 - m / averaged) ** self._power(bend))
        calm = 0 if is_travelling else self.calm + 1
        is_averaged = rule.forget == 1 and calm >= _CALM
        estimate = _moved(rule, means[0], bend, means[1]) if is_averaged else u
        figures = information, size, score, n, averaged, boost, calm
        return Iterate(u, estimate, means, *figures)

    def _power(self, bend: Array) -> float:
        """Return p, for weights in the average that grow as time to the p - 1."""
        score = self.means[1]
        chi2 = self.averaged * score @ np.linalg.solve(bend, score) / len(score)
        return float(np.interp(chi2, _DRIFT, _POWERS))


def _blend(old: Array, new: Array, weight: float) -> Array:
    return old + weight * (new - old)


def _steadied(information: Array, n: int) -> Array:
    """Shrink its correlations by as much as `n` rows leave them in doubt."""
    shrinkage = _HALVING_ROWS * len(information) / n
    return information + np.diag(shrinkage * np.diag(information) + 1e-200)


def _moved(rule: Rule, u: Array, bend: Array, slope: Array) -> Array:
    """Make Newton's step, damped in each parameter that it would take too far."""
    size = np.maximum(np.abs(u), np.where(rule.start, np.abs(rule.start), 1.0))
    reach, damping = np.where(rule.space.bounded, _LOG_STEP, size), 0 * u
    for _ in u:
        step = np.linalg.solve(bend + np.diag(damping), slope)
        excess = (np.abs(step) / reach).clip(1)
        damping += (excess - 1) / np.diag(np.linalg.inv(bend + np.diag(damping)))
        if excess.max() == 1:
            break
    centre = np.where(rule.between, 0.0, rule.start)
    inside = (u + step.clip(-reach, reach)).clip(centre - _EDGE, centre + _EDGE)
    return np.where(rule.space.bounded, inside, u + step.clip(-reach, reach))
