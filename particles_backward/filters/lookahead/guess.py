"""A normal guess at the posterior, and the points around it that fits are made on.

The fits are differences over sigma points that span the guess, at all times at once
(the divided differences of Nørgaard, Poulsen and Ravn, 2000). They are exact for a
linear Gaussian model, and their steps follow the units of each coordinate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, all_finite

#: Points this many standard deviations out make the three-point Gauss-Hermite rule.
SIGMA_POINT = 3**0.5

# Where the model is undefined at a point, all points of that time move in by this
# factor, so many times at most.
_SHRINK, _RETRIES = 4.0, 4

# The sd of a narrow guess, in units: small enough to give derivatives, and large enough
# that rounding spares a second difference.
_NARROW = 1e-4

# A spread of this share of a size is some fifty roundings, and may be no spread.
_ROUNDING = 1e-14

# States are far apart at so many standard deviations of their difference.
_FAR = 3.0

# Floats in the points and results of one call to the model.
_CHUNK = 2**21


class Guess(NamedTuple):
    """A normal law for each pair of consecutive states. At t=0 the first is a dummy."""

    mean: Array  # (T, 2d)
    cov: Array  # (T, 2d, 2d)
    unit: Array  # (d,): a length that is of some size for each coordinate
    noise: Array | None = None  # (T, 2, r): the mean and the sd of a move's noise

    def sd(self) -> Array:
        """Return the (T, d) standard deviations of the states."""
        return np.sqrt(np.einsum("tii->ti", self.cov)[:, len(self.unit) :].clip(0))

    def factor(self, used: Array | slice) -> Array:
        """Return Cholesky factors for some coordinates, widened where they are flat."""
        cov = self.cov[:, used][:, :, used].copy()  # a slice would give a view
        variance = np.einsum("tii->ti", cov)
        unit = np.concatenate([self.unit, self.unit])[used]
        floor = (1e-7 * unit) ** 2 + (1e-12 * self.mean[:, used]) ** 2
        variance[:] = np.maximum(variance, 0) * (1 + 1e-4) + floor
        return np.sqrt(cov) if cov.shape[1] == 1 else np.linalg.cholesky(cov)

    def observed(self, nsteps: int) -> "Guess":
        """Return the guess at the observations, which are `nsteps` apart."""
        if nsteps == 1:
            return self
        states = self.mean[::nsteps, len(self.unit) :]
        return Guess(pairs_of(states), self.cov[::nsteps], self.unit)

    def refined(self, nsteps: int, r: int) -> "Guess":
        """Do the reverse along straight lines, and add `r` standard normals a step."""
        d, T = len(self.unit), len(self.mean)
        places = np.arange((T - 1) * nsteps + 1) / nsteps

        def between(columns: Array) -> Array:
            lines = [np.interp(places, range(T), column) for column in columns.T]
            return pairs_of(np.column_stack(lines))

        cov = between(self.sd() ** 2)[:, :, None] * np.eye(2 * d)
        noise = np.tile([[0.0], [1.0]], (len(places), 1, r))
        return Guess(between(self.mean[:, d:]), cov, self.unit, noise)

    def delayed(self, steps: Array | int) -> "Guess":
        """Return it with all but the first move made so many `steps` later."""
        rows = np.clip(np.arange(len(self.mean)) - steps, 1, len(self.mean) - 1)
        rows[0] = 0
        noise = None if self.noise is None else self.noise[rows]
        return Guess(self.mean[rows], self.cov[rows], self.unit, noise)

    def is_apart_from(self, other: "Guess") -> Array:
        """Tell where, by time and coordinate, the two have almost no overlap."""
        gaps = (self.mean - other.mean)[:, len(self.unit) :]
        return np.abs(gaps) > _FAR * np.hypot(self.sd(), other.sd())

    def memory(self) -> int:
        """Return the most times over which the states' errors hang together."""
        d = len(self.unit)
        variances = np.einsum("tii->ti", self.cov)[1:]
        lagged = np.einsum("tii->ti", self.cov[1:, :d, d:])
        with np.errstate(all="ignore"):  # a coordinate may be known
            rho = np.nan_to_num(lagged / np.sqrt(variances[:, :d] * variances[:, d:]))
        return round(1 / (1 - min(rho.max(), 1 - 4 / len(self.mean))))

    def towards(self, other: "Guess", share: float) -> "Guess":
        """Return the guess that lies some `share` of the way to another."""
        mean = self.mean + share * (other.mean - self.mean)
        cov = self.cov + share * (other.cov - self.cov)
        if self.noise is None:
            return Guess(mean, cov, self.unit)
        noise = self.noise + share * (other.noise - self.noise)
        return Guess(mean, cov, self.unit, noise)

    def along(self, states: Array, z: Array, narrow: bool) -> "Guess":
        """Return it moved to some states and their noise, and if so made `narrow`."""
        cov, unit, noise = self.cov, self.unit, self.noise
        if narrow:
            unit = unit_of(states, np.zeros_like(states), self.unit)
            cov = np.tile(np.diag(np.tile(_NARROW * unit, 2) ** 2), (len(cov), 1, 1))
        if noise is not None:
            noise = np.stack([z, np.where(narrow, _NARROW, noise[:, 1])], axis=1)
        return Guess(pairs_of(states), cov, unit, noise)


def unit_of(mean: Array, variance: Array, known: Array | None = None) -> Array:
    """Return each coordinate's spread over all times.

    One with none keeps its `known` unit. Its size, or 1, is the last resort, since that
    depends on the origin.
    """
    unit = np.sqrt(variance.mean(axis=0) + mean.var(axis=0))
    size = np.abs(mean).max(axis=0)
    if known is None:
        known = np.where(size > 0, size, 1.0)
    return np.where(unit > _ROUNDING * size, unit, known)


def pairs_of(states: Array) -> Array:
    """Put each state after the one before it."""
    return np.hstack([np.vstack([states[:1], states[:-1]]), states])


def chunks(T: int, floats: int) -> list[slice]:
    """Cut `T` times into runs, given the `floats` that one takes."""
    size = max(1, _CHUNK // floats)
    return [slice(t, min(t + size, T)) for t in range(0, T, size)]


def around(
    func: Callable[[Array], Array],
    mean: Array,
    steps: Array,
    offsets: Array,
    used: Array | slice,
    spare: int = 0,
    whole: Array | None = None,
) -> Array:
    """Evaluate `func` at `offsets` from each mean.

    `steps` shrink until it is defined at all but the last few, which are `spare`.
    Those of `whole` coordinates stay whole.
    """
    for attempt in range(_RETRIES + 1):
        if whole is not None:
            steps[:, whole] = steps[:, whole].round()
            steps[:, whole, whole] = np.maximum(steps[:, whole, whole], 1.0)
        points = mean[:, None].repeat(len(offsets), axis=1)
        points[:, :, used] += offsets @ steps.transpose(0, 2, 1)
        values = func(points)
        if all_finite(values):
            break
        sound = np.isfinite(values).reshape(len(values), len(offsets), -1).all(axis=2)
        retry = sound[:, 0] & ~sound[:, : len(offsets) - spare].all(axis=1)
        if attempt == _RETRIES or not retry.any():
            break
        steps[retry] /= _SHRINK
    return values
