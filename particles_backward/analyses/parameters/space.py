"""Named parameters with bounds, as a vector `u` of free numbers."""

import difflib
import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import special

from ...base.arrays import Array
from ...base.checks import say_where
from ...base.interfaces import Model, ModelClass, Unit
from ...reading.calls.joint import INVALID
from ...reading.data.panel import Panel, in_unit, read_units, with_inputs
from ...reading.data.series import Series, has_own_gaps
from ...reading.data.table import read_series
from ...reading.facts.inputs import check_text, read_panel_for
from ...reading.facts.placing import require_even, require_no_slip
from ...reading.facts.trials import runs_without, try_out
from ...reading.laws.substeps import count_substeps
from .matrices import Matrix

# A share of each parameter that is enough to move it off a special value.
_NUDGE = 0.01

_SIGNAL = "To rule out such values, give bounds or raise ValueError."


class Space:
    """The parameters of ``Model(**theta)``, end to end.

    A parameter with one bound is free on the log scale, and one with two on the logit
    scale. `fixed` are further keywords for the model. If the bounds of a parameter are
    a `Matrix`, its coordinates take the place of its entries, and all bear its name.
    """

    matrices: Mapping[str, Matrix] = {}

    def __init__(
        self,
        Model: ModelClass,
        shapes: dict[str, tuple[int, ...]],
        bounds: Mapping[str, Any],
        fixed: dict[str, Any] | None = None,
    ) -> None:
        if not callable(Model):
            raise TypeError(
                "Model must be a class or a function that takes the parameters as "
                f"keywords, not an instance of {type(Model).__name__}."
            )
        self.matrices = {k: v for k, v in bounds.items() if isinstance(v, Matrix)}
        ranges = {name: matrix.ranges for name, matrix in self.matrices.items()}
        shapes = shapes | {name: each.shape[1:] for name, each in ranges.items()}
        self.Model, self.shapes, self.fixed = Model, shapes, fixed or {}
        self.labels = [
            f"{name}{list(k)}" if k and name not in ranges else name
            for name, shape in shapes.items()
            for k in np.ndindex(shape)
        ]
        cuts = accumulate(map(math.prod, shapes.values()), initial=0)
        self._spans = list(pairwise(cuts))
        if unknown := [name for name in bounds if name not in shapes]:
            raise ValueError(
                f"bounds names {unknown[0]!r}, which is not among {list(shapes)}."
            )
        ends = [
            _read_bounds(name, ranges.get(name, bounds.get(name)), shape)
            for name, shape in shapes.items()
        ]
        self.low, self.high = np.concatenate(ends, axis=1)
        self._above, self._below = np.isfinite(self.low), np.isfinite(self.high)
        self.bounded = self._above | self._below

    @property
    def spans(self) -> dict[str, slice]:
        """Where each parameter lies in a vector."""
        return {name: slice(*span) for name, span in zip(self.shapes, self._spans)}

    @property
    def ranges(self) -> dict[str, tuple[Array, Array]]:
        """Each parameter's lower and upper bounds."""
        low, high = self.named(self.low), self.named(self.high)
        return {name: (low[name], high[name]) for name in self.shapes}

    def natural(self, u: Array) -> Array:
        """Return the parameters that `u` stands for."""
        with np.errstate(all="ignore"):
            between = self.low + (self.high - self.low) * special.expit(u)
            return self._by_case(
                between, self.low + np.exp(u), self.high - np.exp(-u), u
            )

    def _by_case(
        self, both: Array, above: Array, below: Array, free: Array | float
    ) -> Array:
        """Choose for each parameter by its bounds. ``np.select`` is far slower."""
        one = np.where(self._above, above, np.where(self._below, below, free))
        return np.where(self._above & self._below, both, one)

    def free(self, theta: Array) -> Array:
        """Undo `natural`."""
        with np.errstate(all="ignore"):
            up = np.where(self._above, np.log(theta - self.low), 0.0)
            down = np.where(self._below, np.log(self.high - theta), 0.0)
        return np.where(self.bounded, up - down, theta)

    def log_slopes(self, u: Array) -> Array:
        """Return the logs of the derivatives of `natural`."""
        with np.errstate(all="ignore"):
            between = (
                np.log(self.high - self.low) - np.logaddexp(0, u) - np.logaddexp(0, -u)
            )
        return self._by_case(between, u, -u, 0.0)

    def outward(self, u: Array) -> Array:
        """Return the direction of each parameter's nearest bound."""
        return np.where(self._above & (~self._below | (u < 0)), -1.0, 1.0)

    def sizes(self, u: Array) -> Array:
        """Return a rough unit for each: 1 on a log scale, or else its size."""
        return np.where(self.bounded | (u == 0), 1.0, np.abs(u))

    def nudged(self, u: Array) -> Array:
        """Return a point nearby, which has none of its special values."""
        return u + _NUDGE * self.sizes(u)

    def named(self, vectors: Array) -> dict[str, Any]:
        """Cut the last axis of `vectors` into the parameters."""
        vectors = np.array(vectors)
        return {
            name: vectors[..., a:b].reshape(vectors.shape[:-1] + shape)[()]
            for (name, shape), (a, b) in zip(self.shapes.items(), self._spans)
        }

    def theta(self, u: Array) -> dict[str, Any]:
        """Return the parameters by name, with whole matrices."""
        return self._whole(self.natural(u))

    def _whole(self, vectors: Array) -> dict[str, Any]:
        theta = self.named(vectors)
        return theta | {k: each.value(theta[k]) for k, each in self.matrices.items()}

    def point(self, theta: Mapping[str, Array]) -> Array:
        """Return the `natural` vector of some named parameters."""
        own = {k: each.coordinates(theta[k]) for k, each in self.matrices.items()}
        return np.hstack([np.ravel(own.get(k, theta[k])) for k in self.shapes]) * 1.0

    def with_bounds(self, changes: Mapping[str, Any]) -> "Space":
        """Return it with other bounds for some parameters."""
        bounds = {**self.ranges, **self.matrices, **changes}
        return Space(self.Model, self.shapes, bounds, self.fixed)

    @cached_property
    def entries(self) -> "Space":
        """The space of the figures that the user sees: each entry of a matrix."""
        shapes = self.shapes | {k: each.shape for k, each in self.matrices.items()}
        own = {name: each.entry_ranges() for name, each in self.matrices.items()}
        return Space(self.Model, shapes, self.ranges | own, self.fixed)

    def in_entries(self, u: Array) -> Array:
        """Return some points as those of `entries`."""
        values = [np.reshape(a, (*u.shape[:-1], -1)) for a in self.theta(u).values()]
        points = self.entries.free(np.concatenate(values, axis=-1))
        for name, span in self.spans.items():
            if name not in self.matrices:  # beside a bound, the way back would round
                points[..., self.entries.spans[name]] = u[..., span]
        return points

    def leading(self, k: int, u: Array) -> tuple["Space", int, Array]:
        """Return a like space that has entry `k` as a parameter, its number, and u."""
        name, whole = next((n, s) for n, s in self.entries.spans.items() if k < s.stop)
        span, place = self.spans[name], k - whole.start
        if name not in self.matrices:
            return self, span.start + place, u
        matrix, place = self.matrices[name].leading(place)
        space, u = self.with_bounds({name: matrix}), u.copy()
        u[span] = space.free(space.point(self.theta(u)))[span]
        return space, span.start + place, u

    def model(self, u: Array) -> Model:
        """Build the model."""
        try:
            return self.Model(**self.theta(u), **self.fixed)
        except Exception as error:
            self.blame(error, u)
            raise

    def blame(self, error: Exception, u: Array) -> None:
        """Tell a fault of the model where it arose. It is never a zero likelihood."""
        if not isinstance(error, INVALID) and _SIGNAL not in str(error):
            say_where(error, f"(This was with {self.words(u)}. {_SIGNAL})", after=True)

    def words(self, u: Array) -> str:
        """Return a point as the keywords of a call."""
        return ", ".join(f"{name}={value}" for name, value in self.theta(u).items())

    def holding(self, k: int, value: float) -> "Space":
        """Return the space of the others, while parameter `k` has a value."""
        low, high = np.delete(self.low, k), np.delete(self.high, k)
        Model = partial(self._model_holding, k, value)
        space = Space(Model, {"others": low.shape}, {"others": (low, high)})
        space.labels = self.labels[:k] + self.labels[k + 1 :]
        return space

    def _model_holding(self, k: int, value: float, others: Array) -> Model:
        return self.Model(**self._whole(np.insert(others, k, value)), **self.fixed)

    def read(self, u: Array, data: Any) -> Any:
        """Return the series or the panel of some data, as the model takes them.

        Raises if the model lacks a parameter, or has no use for one.
        """
        theta = self.theta(u) | self.fixed
        title = getattr(self.Model, "__name__", "Model")
        try:
            model = self.Model(**theta)
        except INVALID:  # the values are at fault, which is another matter
            if u.any():  # the data still need their checks, so try mid-range
                return self.read(np.zeros_like(u), data)
            model = None
        except (TypeError, AttributeError) as error:
            raise _misfit(error, theta, title) from error
        except Exception as error:
            self.blame(error, u)
            raise
        if not isinstance(data, Panel):
            data = read_series(data, has_own_gaps(model))
        if model is not None:
            data = self._checked(model, theta, title, data)
        for name, series in read_units(data).items():
            with in_unit(name):
                self._require_no_slip(u, model, series)
        return data

    def _require_no_slip(self, u: Array, model: Model | None, series: Series) -> None:
        """Ask a little way off `u`, where a start of 0 hides no term that reads t."""
        if series.moved:
            with suppress(*INVALID):
                model = self.model(self.nudged(u))
            require_no_slip(model and with_inputs(model, series.inputs), series)

    def _checked(
        self, model: Model, theta: dict[str, Any], title: str, data: Any
    ) -> Any:
        units = read_units(data)
        longest = max(units.values(), key=len)
        if both := [name for name in longest.inputs if name in self.shapes]:
            raise ValueError(
                f"{both[0]!r} is both a parameter and an input, which would override "
                "it in every unit. Leave it out of one of them."
            )
        try:
            try_out(with_inputs(model, longest.inputs), longest)
        except (TypeError, AttributeError) as error:
            check_text(model, units)
            raise _misfit(error, theta, title) from error
        _require_common_substeps(model, units)
        if isinstance(data, Panel):
            data = read_panel_for(model, data)
        else:
            require_even(model, data)
        self._require_known_names(theta, title, longest)
        return data

    def _require_known_names(
        self, theta: dict[str, Any], title: str, data: Series
    ) -> None:
        # A class of particles takes any keyword, and sets it as an attribute.
        known = list(getattr(self.Model, "default_params", ()))
        if not known:
            return
        declared = {*known, *inspect.signature(self.Model).parameters, *dir(self.Model)}
        for name in theta.keys() - declared:
            if self._runs_without(name, theta, data):
                near = difflib.get_close_matches(name, known, 1)
                hint = f"Did you mean {near[0]!r}?" if near else f"It has {known}."
                raise ValueError(f"{title} has no parameter {name!r}. {hint}")

    def _runs_without(self, name: str, theta: dict[str, Any], data: Series) -> bool:
        others = {key: value for key, value in theta.items() if key != name}
        try:
            model = self.Model(**others)
        except Exception:
            return False
        return runs_without(with_inputs(model, data.inputs), name, data)


def _misfit(error: Exception, theta: dict[str, Any], title: str) -> Exception:
    """Explain an error that comes from the names of parameters, and raise any other."""
    if not any(sign in str(error) for sign in ("argument", "no attribute")):
        raise error
    return ValueError(f"The parameters {list(theta)} do not fit {title}: {error}")


def _require_common_substeps(model: Model, units: dict[Unit, Series]) -> None:
    """Raise unless the units, which are chained into one series, share `nsteps`."""
    nsteps = count_substeps(model)
    if nsteps and any(s.inputs.get("nsteps", nsteps) != nsteps for s in units.values()):
        raise ValueError(
            "nsteps cannot be an input here, since all units share one filter. Give "
            "the model the largest."
        )


def _read_bounds(name: str, pair: Any, shape: tuple[int, ...]) -> Array:
    try:
        low, high = (None, None) if pair is None else pair
        ends = [np.array(end, dtype=float) for end in (low, high)]
        ends = [
            np.where(np.isnan(end), sign * np.inf, end)
            for end, sign in zip(ends, (-1, 1))
        ]
        low, high = (np.broadcast_to(end, shape).ravel() for end in ends)
    except (TypeError, ValueError):
        raise ValueError(
            f"The bounds of {name} must be a pair (low, high), each None, a number or "
            f"an array of shape {shape}, not {pair!r}."
        ) from None
    if not np.all(low < high):
        raise ValueError(
            f"The lower bound of {name} must be below its upper: {pair!r}."
        )
    return np.array([low, high])


def read_start(Model: ModelClass, theta0: Any, bounds: Any) -> tuple[Space, Array]:
    """Return the space of some named starting values, and the start in it."""
    for what, value in ("theta0", theta0), ("bounds", {} if bounds is None else bounds):
        if not isinstance(value, Mapping) or not (value or what == "bounds"):
            raise TypeError(f"{what} must be a dict by parameter name, not {value!r}.")
    values = {}
    for name, value in theta0.items():
        values[name] = np.asarray(value)
        if (
            values[name].dtype.kind not in "iuf"
            or not np.isfinite(values[name]).all()
            or not np.size(value)
        ):
            raise ValueError(
                f"The start of {name} must be finite numbers, not {value!r}."
            )
    bounds = dict(bounds or {})
    for name in values:
        if isinstance(bounds.get(name), str):
            bounds[name] = Matrix.of(bounds[name], name, values[name])
    space = Space(Model, {name: a.shape for name, a in values.items()}, bounds)
    theta = space.point(values)
    for k in np.flatnonzero((theta < space.low) | (theta > space.high)):
        raise ValueError(
            f"The start {space.labels[k]}={theta[k]:g} lies outside its bounds "
            f"({space.low[k]:g}, {space.high[k]:g})."
        )
    inward = 0.01 * np.minimum(space.high - space.low, np.maximum(np.abs(theta), 1.0))
    theta += inward * (theta == space.low) - inward * (theta == space.high)
    return space, space.free(theta)
