"""Maximum likelihood by Monte Carlo EM (Wei and Tanner, 1990), with over-relaxation."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...base.arrays import Array
from ...base.checks import count
from ...base.interfaces import FeynmanKac
from ...base.progress import track
from ...base.sampling import Seed, global_stream
from ...base.warning import held_warnings, release, warn
from ...filters.feynman_kac import Bootstrap
from ...filters.smc import SMC
from ...reading.calls.joint import (
    INVALID,
    LogJoint,
    MakeModel,
    read_theta,
    require_density,
    require_same_atoms,
)
from ...reading.facts.placing import read_for, require_no_own_rows, require_no_slip
from ...results.em import EMResult
from ...results.trajectories import Trajectories
from ...smoothers.modes.ffbs import smooth
from .m_step import Objective, maximise

# Fewer iterations than this say too little about the noise.
_MIN_ITERATIONS = 30

# A stride grows by this factor an iteration, up to a limit, since it scales the noise.
_GROWTH, _MAX_STRIDE = 1.5, 8.0


# A relative change that hardly alters a density, and yet survives rounding.
_TINY_STEP = 1e-8


def em(
    make_model: MakeModel,
    theta0: ArrayLike,
    data: Any,
    N: int = 500,
    *,
    bounds: Sequence[tuple[float | None, float | None]] | None = None,
    m_step: Callable[[Trajectories], ArrayLike] | None = None,
    max_iter: int = 200,
    fk_class: Callable[..., FeynmanKac] = Bootstrap,
    rng: Seed = None,
    progress: bool | None = None,
) -> EMResult:
    """Fit a state-space model by maximum likelihood.

    Each iteration filters, draws N trajectories with `smooth`, and maximises their mean
    joint log-density. While a parameter keeps moving one way, the numerical search
    lengthens its steps. EM stops when, over the later half of the iterations, no
    parameter has drifted more than its Monte Carlo noise explains.

    Parameters
    ----------
    make_model : callable
        Builds the model from a vector of parameters. For invalid ones it may raise
        `ValueError`, or give NaN densities: the search then steps back.
    theta0 : (p,) array
        The starting point.
    data : as for `Bootstrap`
    N : int
        The number of particles.
    bounds : sequence of (low, high), optional
        One pair a parameter, with None for no bound.
    m_step : callable, optional
        ``m_step(paths)`` returns the next parameters from `Trajectories`, in place of
        the numerical search.
    max_iter : int
        If the iterates still drift by then, there is a warning.
    fk_class : class
        The filter, such as `GuidedPF`.
    rng, progress
        As for `smooth`.

    Returns
    -------
    EMResult
    """
    theta, N = read_theta(theta0), count("N", N)
    max_iter = count("max_iter", max_iter, most=np.inf)
    low, high = _read_bounds(bounds, theta)
    model = make_model(theta.copy())
    series = read_for(model, data)
    require_density(model, len(series))
    if m_step is not None:
        require_no_own_rows(m_step, series, "m_step")
    data = (
        series
        if getattr(fk_class, "__init__", None) is Bootstrap.__init__
        else series.as_given()
    )
    iterates, logliks, converged = [theta], [], False
    stride = _Stride(low, high)
    with global_stream(rng):
        for _ in track(range(max_iter), max_iter, "EM", progress):
            with held_warnings() as held:
                fk = fk_class(ssm=make_model(theta.copy()), data=data)
                if len(iterates) == 2:  # a start of 0 may have hidden a term with t
                    require_no_slip(fk.ssm, series)
                pf = SMC(fk=fk, N=N, store_history=True)
                pf.run_quietly()
                paths = smooth(pf, progress=False)
            if m_step is None:
                joint = LogJoint(np.asarray(paths), series)
                if len(iterates) == 1:
                    _require_fixed_atoms(make_model, joint, theta, low < high)
                objective = partial(_objective, make_model, joint)
                top = maximise(objective, theta, low, high)
                theta = stride(objective, theta, top)
            else:
                theta = np.clip(_like(theta, m_step(paths)), low, high)
            iterates.append(theta)
            logliks.append(pf.logLt)
            if converged := _settled(np.array(iterates)):
                theta = np.mean(iterates[len(iterates) // 2 :], axis=0)
                break
    release(held)  # the last iteration's: a poor filter far from the top does no harm
    if not converged:
        warn(
            "EM not converged",
            f"EM has not converged after {max_iter} iterations. Raise max_iter, or "
            "go on from result.theta; result.plot() shows the drift.",
        )
    return EMResult(theta, converged, np.array(iterates), np.array(logliks))


def _read_bounds(bounds: Any, theta: Array) -> tuple[Array, Array]:
    pairs = np.array([(None, None)] * len(theta) if bounds is None else bounds, float)
    if pairs.shape != (len(theta), 2):
        raise ValueError(
            f"bounds must hold {len(theta)} pairs (low, high), not {bounds}."
        )
    low, high = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
    if np.any((theta < low) | (theta > high)):
        raise ValueError(f"theta0={theta} lies outside the bounds {bounds}.")
    return low, high


def _like(theta: Array, proposed: ArrayLike) -> Array:
    vector = np.array(proposed, dtype=float, ndmin=1)
    if vector.shape != theta.shape or not np.isfinite(vector).all():
        raise ValueError(
            f"m_step must return {len(theta)} finite numbers, not {proposed!r}."
        )
    return vector


def _objective(make_model: MakeModel, joint: LogJoint, theta: Array) -> float:
    try:
        with np.errstate(all="ignore"):
            value = joint(make_model(theta.copy())).mean(axis=1).sum()
    except INVALID:
        return -np.inf
    return value if np.isfinite(value) else -np.inf


def _require_fixed_atoms(
    make_model: MakeModel, joint: LogJoint, theta: Array, free: Array
) -> None:
    """Raise if a parameter moves an atom. The M step would leave it where it is."""
    with np.errstate(all="ignore"):
        here = joint(make_model(theta.copy()))
        for k in np.flatnonzero(free):
            step = _TINY_STEP * (abs(theta[k]) or 1.0) * np.eye(len(theta))[k]
            try:
                up, down = (joint(make_model(theta + s * step)) for s in (1, -1))
            except INVALID:  # it is at the edge of its range
                continue
            require_same_atoms(k, here, np.fmax(up, down))


class _Stride:
    """Over-relaxation: where the states hold most of the information, EM creeps."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high
        self.step, self.length = np.zeros(len(low)), np.ones(len(low))

    def __call__(self, objective: Objective, theta: Array, top: Array) -> Array:
        step = top - theta
        longer = np.minimum(_GROWTH * self.length, _MAX_STRIDE)
        self.step, self.length = step, np.where(step * self.step > 0, longer, 1.0)
        # EM is slowest near an edge such as a variance of zero: go half-way at most.
        extra = (self.length - 1) * step
        extra[(top + 2 * extra < self.low) | (top + 2 * extra > self.high)] = 0.0
        if extra.any() and objective(top + 2 * extra) > -np.inf:
            return top + extra
        self.length[:] = 1.0
        return top


def _settled(iterates: Array) -> bool:
    """Tell whether the later half moved no more than a random walk would."""
    if len(iterates) <= _MIN_ITERATIONS:
        return False
    steps = np.diff(iterates[len(iterates) // 2 :], axis=0)
    # Differences of steps see the noise and not the drift. For Gaussian steps, their
    # median size is 0.954 standard deviations.
    noise = np.median(np.abs(np.diff(steps, axis=0)), axis=0) / 0.954
    allowed = noise * np.sqrt(len(steps)) + 1e-8 * np.abs(iterates[-1])
    return bool(np.all(np.abs(steps.sum(axis=0)) <= allowed))
