"""The gradient of the log-likelihood, by Fisher's identity.

It is then a smoothed additive functional (Poyiadjis, Doucet and Singh, 2011).
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...base.arrays import Array
from ...reading.calls.additive import AddFunc
from ...reading.calls.joint import (
    INVALID,
    MakeModel,
    log_term,
    read_theta,
    require_density,
    require_same_atoms,
)
from ...reading.data.series import Series
from ...reading.data.table import read_series
from ...reading.facts.placing import read_for

# Near the cube root of machine precision, which is best for a central difference.
_STEP = 1e-5

# A step should change the log-density by an amount between these: less is lost in
# rounding, and more is bent by curvature.
_TOO_LITTLE, _TOO_MUCH = 1e-9, 1e-2


def score_function(make_model: MakeModel, theta: ArrayLike, data: Any) -> AddFunc:
    """Return an ``add_func`` whose smoothed sum is the score at `theta`.

    Give it to any collector, or to `Trajectories.additive`, on a filter of
    ``make_model(theta)`` and the same data. Derivatives are central differences, with
    steps that adapt to each parameter's scale. The supports of the model's laws must
    not depend on `theta`.

    Parameters
    ----------
    make_model : callable
        Builds the state-space model from a vector of parameters.
    theta : (p,) array
    data : as for `Bootstrap`

    Returns
    -------
    callable
        ``add_func(t, xp, x)``, with values of shape (n, p).
    """
    vector = read_theta(theta)
    return _Score(make_model, vector, read_for(make_model(vector.copy()), data))


class _Score:
    def __init__(self, make_model: MakeModel, theta: Array, data: Series) -> None:
        self.make_model, self.theta, self.data = make_model, theta, data
        require_density(make_model(theta.copy()), len(data))

    def __setstate__(self, state: dict[str, Any]) -> None:
        state.pop("_models", None)  # format 1 kept these, and the data as an array
        vars(self).update(state, data=read_series(state["data"]))

    def __call__(self, t: int, xp: Array | None, x: Array) -> Array:
        if t >= len(self.data):
            raise ValueError("score_function was given fewer data than the filter")
        try:
            with np.errstate(all="ignore"):
                here = self._term(0, 0.0, t, xp, x)
                slopes = [
                    self._slope(k, t, xp, x, here) for k in range(len(self.theta))
                ]
        finally:  # make_model may change and return the very model that is filtered
            self.make_model(self.theta.copy())
        return np.column_stack(slopes)

    def _slope(self, k: int, t: int, xp: Array | None, x: Array, here: Array) -> Array:
        size = abs(self.theta[k])
        h, widest, shrunk = _STEP * (size or 1.0), _STEP * max(size, 1.0), False
        while self.theta[k] + h > self.theta[k] and h > 1e-300:
            up, down = (self._term(k, shift, t, xp, x) for shift in (h, -h))
            # A pair that is impossible on both sides has no weight in any smoother.
            possible = np.isfinite(up) | np.isfinite(down)
            change = np.abs(up - down)[possible]
            typical = change.sum() / max(len(change), 1)
            if not np.isfinite(typical) or (
                typical > _TOO_MUCH and np.median(change) > _TOO_MUCH
            ):
                h, shrunk = h / 100, True
            elif typical < _TOO_LITTLE and 100 * h <= widest and not shrunk:
                h *= 100
            else:
                require_same_atoms(k, here, np.fmax(up, down))
                return (up - down) / ((self.theta[k] + h) - (self.theta[k] - h))
        raise ValueError(
            f"the log-density has no derivative in theta[{k}] = {self.theta[k]:g}. "
            "Move it off the edge of its valid range"
        )

    def _term(self, k: int, shift: float, t: int, xp: Array | None, x: Array) -> Array:
        theta = self.theta.copy()
        theta[k] += shift
        try:
            model = self.make_model(theta)
        except INVALID:
            return np.full(len(x), np.nan)
        return log_term(model, self.data, t, xp, x)
