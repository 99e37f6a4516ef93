"""The M step: maximise a costly, smooth function that is -inf where it is invalid.

SciPy's gradient methods stall on infinite values, and its simplex needs some twenty
times the evaluations. Started near the top, as in EM, Newton's method needs one step.
"""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array

Objective = Callable[[Array], float]

# After a step that gains less than this, in log-likelihood, the quadratic model was
# good enough: what is left is far below the Monte Carlo noise.
_SMALL_GAIN = 0.5

_MAX_STEPS, _MAX_HALVINGS = 20, 40

# The second difference along an axis should be between these: clear of rounding, and
# well within one standard error of the parameter.
_FLAT, _CURVED = 1e-6, 1e-1


def maximise(f: Objective, theta: Array, low: Array, high: Array) -> Array:
    """Climb from `theta`, where `f` must be finite, staying within the bounds."""
    value = f(theta)
    if not np.isfinite(value):
        raise ValueError(
            f"At theta={theta}, the model's log-density is not finite on its own "
            "trajectories. Check that each logpdf fits its sampler."
        )
    for _ in range(_MAX_STEPS):
        gradient, hessian = _derivatives(f, theta, value, low, high)
        held = ((theta <= low) & (gradient <= 0)) | ((theta >= high) & (gradient >= 0))
        free = (
            ~held & np.isfinite(gradient) & ((gradient != 0) | (np.diag(hessian) != 0))
        )
        step = np.zeros_like(theta)
        step[free] = _ascent(gradient[free], hessian[np.ix_(free, free)])
        for _ in range(_MAX_HALVINGS):
            trial = np.clip(theta + step, low, high)
            if (gain := f(trial) - value) >= 0:
                break
            step /= 2
        else:
            return theta
        theta, value = trial, value + gain
        if gain < _SMALL_GAIN:
            break
    return theta


def _ascent(gradient: Array, hessian: Array) -> Array:
    """Return Newton's step, with every curvature taken as downward."""
    scale = np.sqrt(np.abs(np.diag(hessian)))
    scale[scale == 0] = 1.0
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian / np.outer(scale, scale)))
    along = axes.T @ (gradient / scale) / np.maximum(np.abs(curvatures), 1e-6)
    return axes @ along / scale


def _derivatives(
    f: Objective, theta: Array, value: float, low: Array, high: Array
) -> tuple[Array, Array]:
    p = len(theta)
    gradient, hessian = np.zeros(p), np.zeros((p, p))
    steps, nearby = np.zeros((p, p)), np.zeros(p)
    for k in np.flatnonzero(low < high):
        steps[k, k], nearby[k], gradient[k], hessian[k, k] = _along_axis(
            f, theta, value, k, low[k], high[k]
        )
        for m in np.flatnonzero(np.diag(steps)[:k] * steps[k, k]):
            twist = f(theta + steps[k] + steps[m]) - nearby[k] - nearby[m] + value
            if np.isfinite(twist):
                hessian[k, m] = hessian[m, k] = twist / (steps[k, k] * steps[m, m])
    return gradient, hessian


def _along_axis(
    f: Objective, theta: Array, value: float, k: int, low: float, high: float
) -> tuple[float, float, float, float]:
    """Fit a parabola: return a valid step, `f` there, the slope and the curvature."""
    unit = np.eye(len(theta))[k]
    h = 1e-4 * (abs(theta[k]) or 1.0)
    widest = min(max(abs(theta[k]), 1.0), (high - low) / 4)
    h, shrunk = min(h, widest), False

    def at(shift: float) -> float:
        return f(theta + shift * unit) if low <= theta[k] + shift <= high else -np.inf

    for _ in range(_MAX_HALVINGS):
        a, b, f_a, f_b = h, -h, at(h), at(-h)
        if f_a == -np.inf:  # at an edge, take both points on the other side
            a, f_a = -2 * h, at(-2 * h)
        elif f_b == -np.inf:
            b, f_b = 2 * h, at(2 * h)
        rise_a, rise_b = (f_a - value) / a, (f_b - value) / b
        curvature = 2 * (rise_a - rise_b) / (a - b)
        if not abs(curvature) * h * h < _CURVED:
            h, shrunk = h / 10, True
        elif abs(curvature) * h * h < _FLAT and 10 * h <= widest and not shrunk:
            h *= 10
        else:
            return a, f_a, rise_a - curvature * a / 2, curvature
    return 0.0, value, 0.0, 0.0
