"""A copy of a model for the times after the data: its inputs, and its own past."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...base.arrays import Array, coordinates
from ...base.interfaces import Model
from ...base.sampling import global_stream, stream_mark
from ...reading.calls import simulation
from ...reading.data.panel import read_input, with_inputs
from ...reading.data.series import is_pandas

# Draws by which a model is seen to keep the paths' pasts apart.
_TRIALS = 8


def with_future(model: Model, inputs: Any, times: range) -> Model:
    """Return a copy of a model, with `inputs` for some `times` put after its own."""
    if not isinstance(inputs, Mapping):
        raise TypeError(
            'inputs must be a dict by attribute, such as {"u": future_values}, not a '
            f"{type(inputs).__name__}."
        )
    longer = {k: _appended(model, k, future, times) for k, future in inputs.items()}
    return with_inputs(model, longer)


def _by_time(model: Model, name: Any, keyword: str) -> Any:
    """Return an attribute that has a row for each time."""

    def is_by_time(value: Any) -> bool:
        return (
            is_pandas(value)
            or isinstance(value, list | tuple)
            or (isinstance(value, np.ndarray) and value.ndim > 0)
        )

    if isinstance(name, str) and is_by_time(value := getattr(model, name, None)):
        return value
    known = [k for k, value in vars(model).items() if is_by_time(value)]
    raise ValueError(
        f"{keyword} names {name!r}, and the model has no array of that name. Name an "
        f"attribute that it indexes by t{f', such as one of {known}' * bool(known)}."
    )


def _appended(model: Model, name: str, future: Any, times: range) -> Any:
    past, future = _by_time(model, name, "inputs"), np.asarray(read_input(future))
    shape = (len(times), *np.shape(past)[1:])
    if future.shape[1:] != shape[1:] or not future.ndim or len(future) < shape[0]:
        raise ValueError(
            f"The input {name!r} has shape {future.shape}. Pass a row for each time of "
            f"the forecast, and none for those of the data: shape {shape}."
        )
    if len(past) > times.start - (name == "dt"):
        raise ValueError(
            f"The model's {name} has {len(past)} rows, which reach beyond the "
            f"{times.start} times of the data, so new ones would come too late. Cut "
            f"{name} where the data end, or leave it out of inputs."
        )
    if is_pandas(past):
        more = type(past)(
            future, **({"columns": past.columns} if past.ndim > 1 else {})
        )
        return sys.modules["pandas"].concat([past, more], ignore_index=True)
    if isinstance(past, np.ndarray):
        return np.concatenate([past, future])
    return type(past)([*past, *future.tolist()])


class Feedback:
    """A `model` whose attribute of past observations has a last axis for `M` paths."""

    def __init__(self, model: Model, name: str, data: Array, stop: int, M: int) -> None:
        past = np.asarray(read_input(_by_time(model, name, "feedback")))[: len(data)]
        if not _holds(past, data):
            raise ValueError(
                f"feedback names {name!r}, whose rows are not the observations. Row t "
                "must be that of time t, with any values in gaps. Transform or pad "
                "them in the model's methods."
            )
        self.name, self.plain = name, model
        self.rows = np.zeros((stop, *past.shape[1:], M), past.dtype)
        self.rows[: len(past)] = past[..., None]
        self.model = with_inputs(model, {name: self.rows})

    def add(self, t: int, y: Array) -> None:
        """Give each path its observation at time `t`."""
        if not np.can_cast(y.dtype, self.rows.dtype, "same_kind"):
            self.rows = self.rows.astype(float)
            setattr(self.model, self.name, self.rows)
        self.rows[t] = np.moveaxis(y, 0, -1).reshape(self.rows.shape[1:])

    def check(self, t: int, xp: Array) -> None:
        """Raise unless at time `t` a path goes as it would with its own past alone."""
        sums = self.rows[:t].reshape(-1, len(xp)).sum(axis=0)
        odd = np.nan_to_num(np.abs(sums - sums.mean())).argmax()
        own = self.rows[..., odd]
        same = np.broadcast_to(own[..., None], self.rows.shape)
        alone, _ = self._draws(own, t, xp)
        try:
            together, by_key = self._draws(same, t, xp)
            fits = np.allclose(alone, together, equal_nan=True)
            if by_key:  # or else other paths' draws may shift those of this one
                mixed, _ = self._draws(self.rows, t, xp)
                fits &= np.allclose(alone[:, odd], mixed[:, odd], equal_nan=True)
        except (ValueError, TypeError):
            fits = False
        if not fits:
            name = f"self.{self.name}"
            raise ValueError(
                f"In a forecast, {name} has a last axis for the paths, and at t={t} "
                f"the model does not keep them apart. Write {name}[t - 1], or w @ "
                f"{name}[t - 7 : t]. Sum with axis=0, and branch with np.where."
            )

    def _draws(self, rows: Array, t: int, xp: Array) -> tuple[Array, bool]:
        """Return states and observations, and whether they came from keys alone."""
        model, draws = with_inputs(self.plain, {self.name: rows}), []
        with global_stream(0):
            before = stream_mark()
            for key in range(0, _TRIALS * 2**32, 2**32):
                x = simulation.move(model, t, xp, key)
                y = simulation.observe(model, t, xp, x, key + 2**31)
                draws.append(np.hstack([coordinates(x), coordinates(y)]))
            return np.array(draws), stream_mark() == before


def _holds(past: Array, data: Array) -> bool:
    if past.size != data.size or past.dtype.kind not in "iufb" or data.dtype.names:
        return False
    return bool(np.all((past.reshape(data.shape) == data) | np.isnan(data)))
