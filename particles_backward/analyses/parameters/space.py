"""Named parameters with bounds, as a vector `u` of free numbers."""

import difflib
import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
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

# A share of each parameter that is enough to move it off a special value.
_NUDGE = 0.01

_SIGNAL = "To rule out such values, give bounds or raise ValueError."


class Space:
    """The parameters of ``Model(**theta)``, end to end.

    A parameter with one bound is free on the log scale, and one with two on the logit
    scale. `fixed` are further keywords for the model.
    """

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
        self.Model, self.shapes, self.fixed = Model, shapes, fixed or {}
        self.labels = [
            f"{name}{list(k)}" if k else name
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
            _read_bounds(name, bounds.get(name), shape)
            for name, shape in shapes.items()
        ]
        self.low, self.high = np.concatenate(ends, axis=1)
        self._above, self._below = np.isfinite(self.low), np.isfinite(self.high)
        self.bounded = self._above | self._below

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

    def named(self, vectors: Array) -> dict[str, Any]:
        """Cut the last axis of `vectors` into the parameters."""
        vectors = np.array(vectors)
        return {
            name: vectors[..., a:b].reshape(vectors.shape[:-1] + shape)[()]
            for (name, shape), (a, b) in zip(self.shapes.items(), self._spans)
        }

    def model(self, u: Array) -> Model:
        """Build the model."""
        try:
            return self.Model(**self.named(self.natural(u)), **self.fixed)
        except Exception as error:
            self.blame(error, u)
            raise

    def blame(self, error: Exception, u: Array) -> None:
        """Tell a fault of the model where it arose. It is never a zero likelihood."""
        if not isinstance(error, INVALID) and _SIGNAL not in str(error):
            theta = ", ".join(
                f"{k}={v}" for k, v in self.named(self.natural(u)).items()
            )
            say_where(error, f"(This was with {theta}. {_SIGNAL})", after=True)

    def holding(self, k: int, value: float) -> "Space":
        """Return the space of the others, while parameter `k` has a value."""
        low, high = np.delete(self.low, k), np.delete(self.high, k)
        Model = partial(_model_holding, self, k, value)
        return Space(Model, {"others": low.shape}, {"others": (low, high)})

    def read(self, u: Array, data: Any) -> Any:
        """Return the series or the panel of some data, as the model takes them.

        Raises if the model lacks a parameter, or has no use for one.
        """
        theta = self.named(self.natural(u)) | self.fixed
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
                model = self.model(u + _NUDGE * self.sizes(u))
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


def _model_holding(space: Space, k: int, value: float, others: Array) -> Model:
    return space.Model(**space.named(np.insert(others, k, value)), **space.fixed)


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
    space = Space(Model, {name: a.shape for name, a in values.items()}, bounds or {})
    theta = np.concatenate([a.ravel() for a in values.values()]).astype(float)
    for k in np.flatnonzero((theta < space.low) | (theta > space.high)):
        raise ValueError(
            f"The start {space.labels[k]}={theta[k]:g} lies outside its bounds "
            f"({space.low[k]:g}, {space.high[k]:g})."
        )
    inward = 0.01 * np.minimum(space.high - space.low, np.maximum(np.abs(theta), 1.0))
    theta += inward * (theta == space.low) - inward * (theta == space.high)
    return space, space.free(theta)
