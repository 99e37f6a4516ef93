"""Whether a search can start at a point, and the constraints that its model implies."""

from contextlib import suppress
from typing import Any

import numpy as np
from particles import distributions as dists

from ...base.arrays import Array
from ...base.interfaces import Model
from ...base.warning import held_warnings
from ...filters.feynman_kac import Bootstrap
from ...reading.calls import methods
from ...reading.calls.joint import INVALID, TRIAL_FAULTS
from ...reading.data.series import Series, series_of
from ...reading.facts.pairs import log_observations
from ...reading.laws.parameters import density_family
from ..parameters.likelihood import Died, ExactFilters, best_filters, quick_filters
from ..parameters.matrices import KINDS, Matrix
from ..parameters.space import Space
from .problem import FINELY

# The ends that scales, chances and correlations have, each with the way out.
_USUAL = ((-1.0, -1), (0.0, -1), (1.0, 1))

# A step of this share is small, and yet clear of the slack in a sum of chances.
_SMALL = 1e-3


def require_likelihood(space: Space, u: Array, data: Series) -> None:
    """Raise unless the model is valid at the start, and can give the data."""
    try:
        filters = quick_filters(space, u, data)
    except INVALID as error:
        raise ValueError(
            f"The model is not valid at the start, {space.words(u)}: {error}"
        ) from error
    if filters.run(u, 100)[1]:
        return
    filters = best_filters(space, u, data)
    if any(filters.run(u, N)[1] for N in (2000, FINELY.most(len(data)))):
        return
    if type(filters.fault) is Died and _is_seen_exactly(filters.like):
        raise ValueError(
            "PY has a Dirac part, and no particle hits those observations exactly. "
            "Give it a little noise, such as a Normal law of a tiny scale. A quantity "
            "that is known at all times can be an input of the model, and no state."
        )
    raise ValueError(
        f"The likelihood is zero at the start, {space.words(u)}. Start where the model "
        f"can give these data. {filters.fault or ''}"
    )


def _is_seen_exactly(fk: Bootstrap) -> bool:
    law = methods.observation(fk.ssm, 0, None, methods.move(fk.ssm, None, 0, None, 2))
    laws = law.dists if density_family(law) is dists.IndepProd else [law]
    return dists.Dirac in map(density_family, laws)


def constrained(space: Space, u: Array, data: Series) -> tuple[Space, Array]:
    """Give each parameter a constraint within which its model is valid, and not beyond.

    That is a kind of `Matrix`, or a bound of 0, 1 or -1.
    """
    trial, theta = _Trial(space, u, data), space.theta(u)
    found = {
        name: trial.matrix(name) or trial.bounds(name)
        for name in theta
        if name not in space.matrices
    }
    space = space.with_bounds(found)
    u = space.free(space.point(theta))
    for name in theta:
        if name not in space.matrices:
            _require_room(trial, space, u, name)
    return space, u


def _require_room(trial: "_Trial", space: Space, u: Array, name: str) -> None:
    """Raise if an entry cannot move, as under a constraint that we do not know."""
    for k in np.r_[space.spans[name]]:
        step = _SMALL * space.sizes(u) * np.eye(len(u))[k]
        values = (space.theta(v)[name] for v in (u + step, u - step))
        if all(trial.is_invalid(name, value) for value in values):
            raise ValueError(
                f"The model is not valid if {space.labels[k]} alone changes a little: "
                f"{trial.filters.fault or ''} Give chances a parameter of their own, "
                "whose rows add up to 1. Write any other constraint into the model, so "
                "that each parameter is free within its bounds."
            )


class _Trial:
    """Tries a model with one parameter changed from those of `u`."""

    def __init__(self, space: Space, u: Array, data: Series) -> None:
        self.theta, self.ranges = space.theta(u), space.ranges
        self.filters = quick_filters(space, u, data)
        self.filters.space = Space(space.Model, space.entries.shapes, {}, space.fixed)
        self._undefined = self._undefined_states(self.filters.like.ssm)

    def is_invalid(self, name: str, value: Any) -> bool:
        """Tell whether it raises or gives NaN. A filter that dies is no proof."""
        filters = self.filters
        filters.fault = None
        try:
            with held_warnings():
                _, pf = filters.run(filters.space.point(self.theta | {name: value}), 50)
                if pf and self._undefined_states(pf.fk.ssm) > self._undefined:
                    return True
        except TRIAL_FAULTS:  # as by an assert, where the search need never go
            return True
        return filters.fault is not None and type(filters.fault) is not Died

    def _undefined_states(self, ssm: Model) -> int:
        """Count the regimes that give NaN, which a filter merely rules out."""
        if not isinstance(self.filters, ExactFilters):
            return 0
        data, states = series_of(self.filters.like), self.filters.states
        blocks = (np.isnan(logs) for _, logs in log_observations(ssm, data, states))
        return max((each.all(axis=1).any(axis=0).sum() for each in blocks), default=0)

    def matrix(self, name: str) -> Matrix | None:
        """Return a kind that fits the start, and that the user's bounds do not cut."""
        least, most = self.ranges[name]
        for kind in KINDS:
            with suppress(ValueError):
                matrix = Matrix.of(kind, name, start := np.asarray(self.theta[name]))
                low, high = matrix.entry_ranges()
                x = matrix.coordinates(start)
                # A start may be of both kinds, but a point beside it is not.
                beside = matrix.value(x * np.linspace(0.99, 0.9, len(x)))
                if (
                    np.all((least <= low) & (high <= most))
                    and self.is_invalid(name, matrix.off(beside))
                    and not self.is_invalid(name, beside)
                ):
                    return matrix
        return None

    def bounds(self, name: str) -> tuple[Array, Array]:
        """Return the user's, or those at which the model ends, for each entry."""
        ends = dict(zip((-1, 1), map(np.array, self.ranges[name])))
        for k, start in np.ndenumerate(self.theta[name]):
            is_free = np.isinf([ends[-1][k], ends[1][k]]).all()
            for end, out in _USUAL if is_free else ():
                gap = out * (end - start)
                is_ahead = gap > 0 and not (end and abs(start) > 1)
                if is_ahead and self._ends(name, k, end, out * gap):
                    ends[out][k] = end
        return ends[-1], ends[1]

    def _ends(self, name: str, k: tuple[int, ...], end: float, way: float) -> bool:
        """Tell whether the model ends where an entry has come some `way`."""

        def is_invalid(share: float) -> bool:
            value = np.array(self.theta[name])
            value[k] = end + share * way
            return self.is_invalid(name, value)

        return (
            is_invalid(_SMALL) and is_invalid(1) and not (end and is_invalid(-_SMALL))
        )
