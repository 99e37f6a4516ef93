"""The joint log-density's slopes at an iterate, and whether they give the score."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Filter, Model
from ...filters.updating import feed_of
from ...reading.calls.joint import INVALID, log_term, require_density
from ...reading.data.panel import with_inputs
from ...reading.data.series import Series, series_of
from ...reading.laws.atoms import left_an_atom
from ...reading.laws.dispatch import NoDensityError
from ..parameters.space import Space
from .recursion import Iterate
from .tangent import Slopes, Steps

# The step of a difference, in the errors that one row leaves. It is far under the error
# of a million rows. And it is at least the second share of the parameter, for rounding.
_STEP, _ROUNDING = 1e-5, 1e-11

# A step of so many such errors moves a support past some particle.
_LONG_STEP = 0.1


def _units(space: Space, now: Iterate) -> Array:
    """Return the error that one row leaves in each parameter, or else its size."""
    sizes = np.where(space.bounded | (now.u == 0), 1.0, np.abs(now.u))
    if not now.n:
        return 0.01 * sizes
    errors = np.diag(now.information).clip(1e-300) ** -0.5
    return np.minimum(errors, np.maximum(sizes, 1.0))


def slopes_at(
    space: Space, now: Iterate, model: Model, data: Series, inputs: Mapping[str, Array]
) -> Slopes:
    """Return those of the `model` of an iterate."""
    steps = np.maximum(_STEP * _units(space, now), _ROUNDING * np.abs(now.u))
    steps = (now.u + steps) - now.u
    others = [with_inputs(space.model(now.u + h), inputs) for h in np.diag(steps)]
    return Slopes(model, data, Steps(steps), tuple(others))


def _last_moves(smc: Filter) -> tuple[int, Array | None, Array]:
    alive = smc.W > 0
    return smc.t - 1, smc.Xp[alive] if smc.t > 1 else None, smc.X[alive]


def is_valid(make: Callable[[Array], Model], u: Array, smc: Filter) -> bool:
    """Tell whether the model at a point gives a density to the filter's last moves."""
    with suppress(*INVALID), np.errstate(all="ignore"):
        terms = log_term(make(u), series_of(smc.fk), *_last_moves(smc))
        return bool(terms.max() > -np.inf)
    return False


def require_transition_density(model: Model) -> None:
    """Raise if it can only be simulated."""
    try:
        require_density(model, 2)
    except NoDensityError as error:
        raise NoDensityError(
            "fit_online needs the transition density, and this model can only be "
            "simulated. Use pb.fit, which takes simulators."
        ) from error


def require_score(space: Space, now: Iterate, smc: Filter) -> None:
    """Raise if a parameter moves a support or an atom past the filter's last moves."""
    moves, inputs = _last_moves(smc), feed_of(smc).inputs

    def terms(step: Array | float) -> Array:
        with suppress(*INVALID), np.errstate(all="ignore"):
            model = with_inputs(space.model(now.u + step), inputs)
            return log_term(model, series_of(smc.fk), *moves)
        return np.full(len(moves[2]), np.nan)

    here = terms(0.0)
    for name, unit in zip(space.labels, np.diag(_units(space, now))):
        # An outlier's term falls as far as one that leaves an atom, but on one side.
        near = np.maximum(terms(_STEP * unit), terms(-_STEP * unit))
        far = np.fmin(terms(_LONG_STEP * unit), terms(-_LONG_STEP * unit))
        if left_an_atom(here, near) or (far[here > -np.inf] == -np.inf).any():
            raise ValueError(
                f"{name} moves the support of a law, or an atom, so the smoothed "
                "score does not hold for it. Use pb.fit."
            )
