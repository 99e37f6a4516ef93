"""Come near the top from afar, by SciPy's optimisers."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from ...base.arrays import Array
from .likelihood import ROUGHLY, Likelihood
from .scales import find_scales, is_smooth
from .scores import Scores
from .surface import Surface

# Each pass has filters and scales of its own. There are so many at most.
_PASSES = 20

# A pass moves a bounded parameter this far at most on the log scale, so that it cannot
# leap onto the plateau beside a bound.
_REACH = 3.0

# L-BFGS-B stops at a step that gains less than this for each unit, or parameter,
# and after so many steps. By then its scales are stale, or Newton's method is quicker.
_SMALL_GAIN, _ITERATIONS = 0.005, 20

# The linear model of a noisy filter has its top a little off, so it stops at this gain.
_FAIR_GAIN = 0.1

# The step of a gradient's differences, in scales.
_STEP = 1e-3

# Of a surface at a point, along some axes, given its value there.
_Gradient = Callable[[Surface, Array, Array, float], Array]


def approach(likelihood: Likelihood, u: Array, note: Callable[[Array], None]) -> Array:
    """Return a point within a few standard errors of a top. `note` is told the way."""
    for _ in range(_PASSES):
        surface = likelihood.surface_at(u, ROUGHLY)
        noise = min(np.sqrt(surface.variance), 30.0)
        start = surface(u)
        for guide in _guides(surface):
            higher, is_top = _pass(guide, u, noise * (not guide.linear))
            gain = surface.near(higher).but(settled=surface.settled)(higher) - start
            if gain > -1 - 3 * noise:  # or else the linear model has misled
                break
        else:
            break
        note(u := _with_signs_of(u, higher, surface, noise))
        if is_top or not gain > 1 + surface.units + 3 * noise:
            break
    return u


def _pass(guide: Surface, u: Array, noise: float) -> tuple[Array, bool]:
    """Return where a climb ends, and whether that is a top of a smooth guide."""
    bounded = guide.space.bounded
    axes = np.diag(find_scales(guide, u, noise))
    axes = axes[:, axes.any(axis=0)]
    reach = _REACH / np.abs(axes[bounded]).max(axis=0, initial=0)
    higher = climb(guide, u, axes, reach, noise)
    if not guide.linear:
        return higher, False
    near = guide.near(higher)
    centre = near(higher)
    up, down = (
        np.array([near(higher + s * a) - centre for a in axes.T]) for s in (1, -1)
    )
    # Scales that still hold show that the optimiser did not stop for want of them.
    bends, slopes = -(up + down), np.abs(up - down) / 2
    return higher, bool(
        np.all((bends > 0.01) & (bends < 100) & (slopes**2 < 0.1 * bends))
    )


def _with_signs_of(start: Array, u: Array, surface: Surface, noise: float) -> Array:
    """Give back the sign to a parameter that acts by its size, such as a diffusion."""
    for k in np.flatnonzero((start * u < 0) & ~surface.space.bounded):
        mirrored = np.where(np.arange(len(u)) == k, -u, u)
        if abs(surface(mirrored) - surface(u)) < 0.01 + 3 * noise:
            u = mirrored
    return u


def _guides(surface: Surface) -> list[Surface]:
    steered = any(part.filters.twisted for part in surface.parts)
    return [surface.but(linear=True)] * steered + [surface]


def climb(
    surface: Surface, u: Array, axes: Array, reach: Array | float, noise: float
) -> Array:
    """Return the best point found at ``u + axes @ z``, with each z within `reach`."""
    if not (axes.size and surface(u) > -np.inf):
        return u
    if surface.linear or is_smooth(surface.near(u), u, axes):
        return by_gradient(surface, u, axes, reach)
    if (scores := Scores(surface)).are_needed(axes) and scores.are_valid(u, axes):
        return by_gradient(surface, u, axes, reach, _by_scores)
    q = axes.shape[1]
    options = {
        "initial_simplex": np.eye(q + 1, q, -1) * np.minimum(2.0, reach),
        "fatol": 0.3 + 2 * noise,
        "xatol": np.inf,
        "maxfev": 50 * (q + 1),
        "adaptive": q > 2,
    }
    found = optimize.minimize(
        lambda z: -surface(u + axes @ z),
        np.zeros(q),
        method="Nelder-Mead",
        bounds=optimize.Bounds(-reach, reach),
        options=options,
    )
    return u + axes @ found.x


def by_gradient(
    surface: Surface,
    u: Array,
    axes: Array,
    reach: Array | float,
    gradient: _Gradient | None = None,
) -> Array:
    """Do as `climb` does, by L-BFGS-B. The `gradient` is by differences by default."""
    start, q = surface(u), axes.shape[1]
    if start == -np.inf:
        return u
    slope = _Slope(surface, u, axes, start, gradient or _by_differences)
    gain = _FAIR_GAIN if surface.linear and surface.resamples else _SMALL_GAIN
    enough = gain * max(surface.units, q) / max(abs(start), 1.0)
    optimize.minimize(
        slope,
        np.zeros(q),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(-reach, reach),
        options={"ftol": enough, "gtol": 0.02, "maxls": 6, "maxiter": _ITERATIONS},
    )
    return slope.best


class _Slope:
    """Minus a surface and its gradient, for L-BFGS-B. It keeps the `best` point."""

    def __init__(
        self,
        surface: Surface,
        u: Array,
        axes: Array,
        start: float,
        gradient: _Gradient,
    ) -> None:
        self.surface, self.u, self.axes, self.gradient = surface, u, axes, gradient
        self.best, self.highest, self.start = u, -np.inf, start

    def __call__(self, z: Array) -> tuple[float, Array]:
        v = self.u + self.axes @ z
        near = self.surface.near(v)
        value = near(v)
        if value == -np.inf:  # its line search cannot go back from an infinity
            return 10 + max(self.highest - self.start, 0) - self.start, np.zeros(len(z))
        if value > self.highest:  # learning goes on from here
            self.surface, self.best, self.highest = near, v, value
        return -value, -np.nan_to_num(self.gradient(near, v, self.axes, value))


def _by_differences(surface: Surface, u: Array, axes: Array, value: float) -> Array:
    def slope(axis: Array) -> float:
        for h in _STEP, -_STEP:
            if (there := surface(u + h * axis)) > -np.inf:
                return (there - value) / h
        return 0.0

    return np.array(list(map(slope, axes.T)))


def _by_scores(surface: Surface, u: Array, axes: Array, value: float) -> Array:
    return Scores(surface)(u, axes)
