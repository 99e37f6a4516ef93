"""Quadratics from shares of the score, at a cost that is linear in the parameters.

The outer product of the shares gives the curvature (Berndt, Hall, Hall and Hausman,
1974). That is right only near the top of a true model, so the latest steps correct it,
by the formula of BFGS. Once the values rise by no more than their noise, the shares of
several looks are pooled. Steps and differences then shorten as the pool grows (Kiefer
and Wolfowitz, 1952), so the search keeps to a ridge that curves.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, all_finite
from .ascent import Quadratic, inflation
from .frame import Frame
from .shares import ASTRAY, Source
from .surface import Surface

# An axis grows by this factor at most in a round, since a flat look may be chance.
_STRETCH = 4.0

# Steps that correct the curvature: the usual memory of L-BFGS.
_MEMORY = 10

# A smooth search ends where it promises less than this for each unit or parameter.
_SMALL_GAIN = 0.005

# A change is taken for real beyond so many sd of the noise in one value.
_SURE = 3.0


class _Look(NamedTuple):
    """What was seen at one point, in the coordinates of the first frame."""

    z: Array
    value: float
    shares: Array


class OuterProduct:
    """A `Survey` by the shares of a `source`.

    Parameters
    ----------
    noisy : bool
        Whether values jump with the parameters. Each look then has a new seed.
    precision : float
        A noisy search goes on until its top has this error, in standard errors. By
        default it ends as soon as the values cease to rise.
    """

    def __init__(
        self,
        surface: Surface,
        source: Source,
        noisy: bool,
        rounds: int,
        precision: float = np.inf,
    ) -> None:
        self.surface, self.source, self.noisy = surface, source, noisy
        self.rounds, self.precision = rounds, precision
        self.noise = 0.0  # the sd of a value, at the last look
        self._looks: list[_Look] = []
        self._level = 0  # it counts looks with no rise, and a rise halves it
        self._near: dict[bytes, Surface] = {}

    @property
    def slack(self) -> float:
        """See `Survey`."""
        return _SURE * self.noise

    def value(self, u: Array) -> float:
        """See `Survey`. Filters learn at each point, since steps may be long."""
        if u.tobytes() not in self._near:
            self._near[u.tobytes()] = self.surface.near(u)
        return self._near[u.tobytes()](u)

    def look(self, frame: Frame) -> Quadratic | None:
        """See `Survey`."""
        if not self._looks:
            self._first = frame
        if (value := self._go_to(frame.u)) == -np.inf:
            return None
        n = self._pool(value)
        found = self.source(self.surface, frame.u, frame.axes, self.noise / n)
        shares, least_bends, shrink = found
        if not all_finite(shares):
            return None
        axes = self._first.steps(frame.axes.T).T
        z = self._first.coordinates(frame.u[None])[0]
        self._looks.append(_Look(z, value, np.linalg.solve(axes.T, shares.T).T))

        pooled = self._looks[-n:]
        bend = _at_least(axes.T @ self._bend(pooled) @ axes, least_bends)
        moves = np.linalg.solve(axes, np.transpose([z - each.z for each in pooled])).T
        slopes = np.array([each.shares.sum(axis=0) for each in pooled]) @ axes
        slopes = slopes - moves @ bend  # as they would be here
        limits = frame.axes / frame.longest[:, None]  # no axis is to pass them
        bend = bend + 2 * limits.T @ limits
        frame, turn = frame.rescaled(bend, _STRETCH, shrink)
        return self._quadratic(frame, slopes @ turn)

    def _go_to(self, u: Array) -> float:
        """Take filters that suit a point, measure their noise, and return the value."""
        value, surface = self.value(u), self._near[u.tobytes()]
        if self.noisy and value > -np.inf:
            before, surface = surface.terms(u), surface.renewed()
            changes, value = surface.terms(u) - before, surface(u)
            # The terms' errors are nearly independent, so two runs show their variance.
            known = len(changes) > _MEMORY and all_finite(changes)
            # Not so if a run lost track, which their sum shows at two sd.
            squares = max(changes @ changes, changes.sum() ** 2 / 4)
            self.noise = np.sqrt(squares / 2 if known else surface.variance)
        self.surface, self._near = surface, {u.tobytes(): surface}
        return value

    def _pool(self, value: float) -> int:
        """Return the number of looks to pool: the last half of those on its level."""
        level = [each.value for each in self._looks[-self._level - 1 :]]
        can_tell = self.noisy and self.noise < ASTRAY
        is_level = can_tell and level and value < np.mean(level) + self.slack
        self._level = self._level + 1 if is_level else self._level // 2
        return self._level // 2 + 1

    def _bend(self, pooled: list[_Look]) -> Array:
        shares = np.mean([look.shares for look in pooled], axis=0)
        n, q = shares.shape
        bend, centred = np.eye(q), shares - shares.mean(axis=0)
        if n > 2 * q:  # fewer would leave some direction all but unseen
            bend = centred.T @ centred
        return bend if len(pooled) > 1 else self._corrected(bend)

    def _corrected(self, bend: Array) -> Array:
        """Size it by the last step (Oren and Luenberger), and make it fit each."""
        looks = self._looks[-_MEMORY - 1 :]
        steps = np.diff([look.z for look in looks], axis=0)
        falls = -np.diff([look.shares.sum(axis=0) for look in looks], axis=0)
        pairs = [
            (s, y)
            for s, y in zip(steps, falls)
            if s @ y > self.slack * np.sqrt(abs(s @ bend @ s)) and s @ bend @ s > 0
        ]
        for s, y in pairs[-1:]:
            bend = bend * (s @ y) / (s @ bend @ s)
        for s, y in pairs:
            due = bend @ s
            bend = bend + np.outer(y, y) / (s @ y) - np.outer(due, due) / (s @ due)
        return bend

    def _quadratic(self, frame: Frame, slopes: Array) -> Quadratic:
        """Weigh the last slope as one of a pool, whose others have had their steps."""
        (n, q), errors = slopes.shape, slopes - slopes.mean(axis=0)
        slope, cov = slopes[-1] / n, errors.T @ errors / (n * max(n - 1, 1))
        if not self.noisy:
            small = _SMALL_GAIN * max(self.surface.units, q)
            return Quadratic(frame, slope, cov, slope @ slope / 2 < small)
        is_known = n > 1 and inflation(n) * np.trace(cov) / q <= self.precision**2
        return Quadratic(frame, slope, cov, is_known and slope @ slope < 1)


def _at_least(bend: Array, least: Array | float) -> Array:
    """Raise the diagonal of a curvature, and keep its correlations."""
    sizes = np.diag(bend).clip(1e-300)
    factors = np.sqrt(np.maximum(sizes, least) / sizes)
    return bend * np.outer(factors, factors)
