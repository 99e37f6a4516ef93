"""The route of an exact or smooth likelihood: L-BFGS-B, and a numerical Hessian."""

import numpy as np
from scipy import optimize

from ...base.arrays import Array, all_finite
from ...base.differences import differences, stencil
from .frame import (
    INFORMATION_PRECISION,
    NEAR,
    PRECISION,
    Estimate,
    Frame,
    Note,
    inflation,
)
from .loglik import LogLikelihood

# The steps of differences, in standard errors: for a gradient, and for the Hessian.
_SHORT, _STEP = 1e-4, 0.1

#: L-BFGS-B ends within about so many standard errors. Then Newton's step is enough.
TOLERANCE = 0.02

# It moves a bounded parameter this far at most on the log scale, so that it cannot leap
# onto the plateau beside a bound.
_LOG_STEP = 4.0

# Hessians at most, and how much each may change an axis.
_ROUNDS, _STRETCH = 12, 30.0

# With more parameters than this, a one-sided stencil saves half of many values.
_FEW = 4

# A Hessian holds if the curvature along each of its axes is within this share of 1.
_AS_DUE = 0.15

# With this variance, the fewest seeds are usually enough. Many parameters make a seed
# dear, so their runs stay shorter.
_STEADY = 0.01

# Seeds: the fewest that show their spread, and the most.
_FEWEST, _MOST = 3, 25


def maximise(
    loglik: LogLikelihood,
    frame: Frame,
    note: Note = lambda u: None,
    tolerance: float = TOLERANCE,
    unit: float = 1.0,
) -> Estimate:
    """Run L-BFGS-B under one seed, until no slope is over a `tolerance`.

    Slopes are in a `unit`, which is the second difference along each axis.
    """
    if not frame.size or (start := loglik.near(frame.u)(frame.u)) == -np.inf:
        return Estimate.unsettled(frame)
    best, highest = np.zeros(frame.size), start

    def cost(z: Array) -> tuple[float, Array]:
        nonlocal loglik, best, highest
        here = loglik.near(u := frame.at(z))
        if (value := here(u)) == -np.inf:  # SciPy's line search needs a finite wall
            return (start - highest) / unit + 1 + np.square(z - best).sum(), z - best
        if value > highest:
            loglik, best, highest = here, z.copy(), value
            note(u)
        return (start - value) / unit, -_gradient(here, u, frame.axes) / unit

    on_log_scale = np.abs(frame.axes[loglik.space.bounded]).max(axis=0, initial=0)
    box = _LOG_STEP / on_log_scale

    def stop_at_the_box(z: Array) -> None:  # the scales are stale by then
        if np.any(np.abs(z) >= box):
            raise StopIteration

    options = {"gtol": tolerance, "ftol": 0, "maxcor": 30, "maxls": 10, "maxfun": 100}
    found = optimize.minimize(
        cost,
        best,
        method="L-BFGS-B",
        jac=True,
        bounds=np.c_[-box, box],
        callback=stop_at_the_box,
        options=options,
    )
    is_stationary = bool(np.abs(found.jac).max() <= tolerance)
    return Estimate.unsettled(frame.moved(best))._replace(is_stationary=is_stationary)


def _gradient(loglik: LogLikelihood, u: Array, axes: Array) -> Array:
    """Take forward differences, or backward ones where the model ends."""
    value = loglik(u)

    def slope(axis: Array) -> float:
        sides = ((loglik(u + h * axis) - value) / h for h in (_SHORT, -_SHORT))
        return next(filter(np.isfinite, sides), 0.0)

    return np.array(list(map(slope, axes.T)))


def refine(loglik: LogLikelihood, frame: Frame, note: Note) -> Estimate:
    """Return the maximum near a frame, on the axes of its observed information."""
    estimate = Estimate.unsettled(frame)
    for _ in range(_ROUNDS):
        if estimate.is_stationary:
            break
        loglik = loglik.near(estimate.frame.u)
        frame, gradient = _by_hessian(loglik, estimate.frame)
        estimate = Estimate.unsettled(frame)
        if np.abs(gradient).max(initial=0) > NEAR:
            estimate = Estimate.unsettled(maximise(loglik, frame, note).frame)
        elif frame.size:
            seeded = loglik.in_long_runs(_STEADY, min(1, _FEW / frame.size))
            estimate = _confirmed(seeded, frame, gradient)
            note(estimate.frame.u)
            loglik = seeded.renewed()
    return estimate


def _by_hessian(loglik: LogLikelihood, frame: Frame) -> tuple[Frame, Array]:
    """Return the frame of the Hessian, and the gradient along its axes.

    The axes are first cut until the model is valid on the whole stencil.
    """
    for _ in range(10):
        points = frame.at(_STEP * stencil(frame.size, one_sided=frame.size > _FEW))
        gradient, information = differences(loglik.at(points), frame.size)
        if all_finite(information):
            frame, turn = frame.whitened(information / _STEP**2, _STRETCH, _STRETCH)
            return frame, gradient @ turn / _STEP
        outside = ~np.isfinite(np.diag(information))
        cuts = np.where(outside | ~outside.any(), 4.0, 1.0)
        frame = frame._replace(axes=frame.axes / cuts)
    return frame, np.zeros(frame.size)


def _confirmed(loglik: LogLikelihood, frame: Frame, step: Array) -> Estimate:
    """Make Newton's `step`, and then another by the mean gradient of new seeds.

    The estimate is stationary if the Hessian holds there, and was taken near it.
    """
    frame = frame.moved(step)
    slopes, curvatures = _replicated(loglik, frame)
    if not all_finite(slopes):
        return Estimate.unsettled(frame.moved(-step))
    if np.abs(curvatures - 1).max() > _AS_DUE:
        # On a ridge that curves away, they grow as the fourth power of an axis.
        lengths = np.abs(curvatures).clip(_STRETCH**-2, _STRETCH**4) ** -0.25
        return Estimate.unsettled(frame._replace(axes=frame.axes * lengths))
    frame = frame._replace(axes=frame.axes / np.sqrt(curvatures))
    slopes, n = slopes / np.sqrt(curvatures), len(slopes)
    errors = slopes - (gradient := slopes.mean(axis=0))
    cov = errors.T @ errors / (n * max(n - 1, 1))
    is_near = bool(np.abs(step + gradient).max() < NEAR)
    return Estimate.of(frame.moved(gradient), cov, is_near)


def _replicated(loglik: LogLikelihood, frame: Frame) -> tuple[Array, Array]:
    """Return the gradients under enough seeds, and the curvatures along the axes.

    Once those are known, one side of each axis will do.
    """
    steps, slopes, curvatures = _STEP * frame.axes.T, list[Array](), list[Array]()
    while True:
        centre = (loglik := loglik.renewed())(frame.u)
        up = loglik.at(frame.u + steps) - centre
        if not _is_known(curvatures, INFORMATION_PRECISION):
            curvatures.append((centre - loglik.at(frame.u - steps) - up) / _STEP**2)
            curvature = curvatures[-1]
        else:
            curvature = np.mean(curvatures, axis=0)
        slopes.append(up / _STEP + _STEP * curvature / 2)
        shifts = slopes @ frame.axes.T / frame.errors.clip(1e-300)
        has_information = _is_known(curvatures, INFORMATION_PRECISION)
        is_enough = has_information and _is_known(shifts, PRECISION)
        if is_enough or loglik.is_exact or len(slopes) == _MOST:
            return np.array(slopes), np.mean(curvatures, axis=0)


def _is_known(rows: Array | list[Array], within: float) -> bool:
    """Tell whether the mean of each column has that error, or is NaN."""
    if (n := len(rows)) < _FEWEST:
        return False
    return not inflation(n) * np.var(rows, axis=0, ddof=1).max() > n * within**2
