"""The joint log-density's slopes at an iterate, and whether they give the score."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Filter, Model
from ...reading.calls.joint import INVALID, log_term, require_density
from ...reading.data.series import series_of
from ...reading.laws.atoms import left_an_atom
from ...reading.laws.dispatch import NoDensityError
from ..parameters.space import Space
from .recursion import Iterate
from .tangent import Slopes, Steps

#: It builds the model of a point, with the inputs so far.
Make = Callable[[Array], Model]

# The step of a difference, in the errors that one row leaves. It is far under the error
# of a million rows. And it is at least the second share of the parameter, for rounding.
_STEP, _ROUNDING = 1e-5, 1e-11

# A step of so many such errors moves a support past some particle.
_LONG_STEP = 0.1


def _units(space: Space, now: Iterate) -> Array:
    """Return the error that one row leaves in each parameter, or else its size."""
    sizes = space.sizes(now.u)
    if not now.n:
        return 0.01 * sizes
    errors = np.diag(now.information).clip(1e-300) ** -0.5
    return np.minimum(errors, np.maximum(sizes, 1.0))


def slopes_at(make: Make, space: Space, now: Iterate, smc: Filter) -> Slopes:
    """Return those of a filter whose model is that of an iterate."""
    steps = np.maximum(_STEP * _units(space, now), _ROUNDING * np.abs(now.u))
    steps = (now.u + steps) - now.u
    others = tuple(map(make, now.u + np.diag(steps)))
    return Slopes(smc.fk.ssm, series_of(smc.fk), Steps(steps), others)


def _last_moves(smc: Filter) -> tuple[int, Array | None, Array]:
    alive = smc.W > 0
    return smc.t - 1, smc.Xp[alive] if smc.t > 1 else None, smc.X[alive]


def is_valid(make: Make, u: Array, smc: Filter) -> bool:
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


def require_score(make: Make, space: Space, now: Iterate, smc: Filter) -> None:
    """Raise if a parameter moves a support or an atom past the filter's last moves."""
    moves = _last_moves(smc)

    def terms(step: Array | float) -> Array:
        with suppress(*INVALID), np.errstate(all="ignore"):
            return log_term(make(now.u + step), series_of(smc.fk), *moves)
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
