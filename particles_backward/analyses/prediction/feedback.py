"""Futures of a model that reads its own past observations.

That attribute gets a last axis for the paths, so that one call moves them all. This is
right only if the model keeps them apart, which is tried at each time.
"""

import numpy as np

from ...base.arrays import Array, coordinates, joined, take
from ...base.interfaces import Model
from ...base.sampling import global_stream, stream_mark
from ...reading.calls import simulation
from ...reading.calls.joint import TRIAL_FAULTS
from ...reading.data.cells import read_input
from ...reading.data.panel import with_inputs
from .scenarios import by_time

# The paths that have each of two pasts in a trial: enough for a rare count to differ.
_HALF = 250


def step(model: Model, t: int, xp: Array) -> tuple[Array, Array]:
    """Return the states and the observations of time `t`."""
    x = simulation.move(model, t, xp)
    return x, simulation.observe(model, t, xp, x)


class Feedback:
    """The paths' own pasts, in the attribute `name`, for one model after another."""

    def __init__(self, model: Model, name: str, data: Array, times: range) -> None:
        self.name, self.times = name, times
        if not _holds(self._past(model), data):
            raise ValueError(
                f"feedback names {name!r}, whose rows are not the observations. Row t "
                "must be that of time t, with any values in gaps. Transform or pad "
                "them in the model's methods."
            )
        self.at_once: dict[int, bool] = {}  # what the trials have shown, by time

    def sample(self, model: Model) -> dict[str, Array]:
        """Return the attribute as one path might have it in the end."""
        past = self._past(model)
        later = past[-1:].repeat(len(self.times), axis=0)
        return {self.name: np.concatenate([past, later])}

    def start(self, model: Model, M: int) -> None:
        """Begin `M` paths of a model."""
        self.model, past = model, self._past(model)
        self.rows = np.zeros((self.times.stop, *past.shape[1:], M), past.dtype)
        self.rows[: len(past)] = past[..., None]

    def step(self, t: int, xp: Array) -> tuple[Array, Array]:
        """Return the states and the observations of time `t`, and keep the latter."""
        if self.at_once[t] if t in self.at_once else self._keeps_apart(t, xp):
            x, y = step(self._with(self.rows), t, xp)
        else:
            each = [
                step(self._with(self.rows[..., m]), t, xp[m : m + 1])
                for m in range(len(xp))
            ]
            x, y = (joined(list(parts)) for parts in zip(*each))
        self.rows = self.rows.astype(np.result_type(self.rows, y), copy=False)
        self.rows[t] = np.moveaxis(y, 0, -1).reshape(self.rows.shape[1:])
        return x, y

    def _past(self, model: Model) -> Array:
        rows = np.asarray(read_input(by_time(model, self.name, "feedback")))
        return rows[: self.times.start]

    def _with(self, rows: Array) -> Model:
        return with_inputs(self.model, {self.name: rows})

    def _keeps_apart(self, t: int, xp: Array) -> bool:
        """Tell whether a trial shows that, and raise if it shows the opposite."""
        first, new = self.times.start, self.rows[self.times.start : t]
        xp = take(xp, np.arange(2 * _HALF) % len(xp))
        low, high = self.rows[..., 0].copy(), self.rows[..., 0].copy()
        low[first:t], high[first:t] = new.min(axis=-1), new.max(axis=-1)
        try:
            found = self._trial(t, xp, low, high)
        except TRIAL_FAULTS:  # no path has all those extremes, and the model may mind
            order = np.argsort(new.reshape(-1, new.shape[-1]).sum(axis=0))
            low, high = self.rows[..., order[0]], self.rows[..., order[-1]]
            found = self._trial(t, xp, low, high)
        if t == first or np.any(low[first:] != high[first:]):
            self.at_once[t] = found is True
        if found is False:
            name = f"self.{self.name}"
            raise ValueError(
                f"In a forecast, {name} has a last axis for the paths, and at t={t} "
                f"the model does not keep them apart. Write {name}[t - 1], or w @ "
                f"{name}[t - 7 : t]. Sum with axis=0, and branch with np.where."
            )
        return found is True

    def _trial(self, t: int, xp: Array, low: Array, high: Array) -> bool | None:
        """Set two pasts side by side against each alone. None if that shows nothing."""
        a, by_key = self._draws(low, t, xp)
        b, _ = self._draws(high, t, xp)
        try:
            ab, _ = self._draws(np.stack([low, high], -1).repeat(_HALF, -1), t, xp)
            ba, _ = self._draws(np.stack([high, low], -1).repeat(_HALF, -1), t, xp)
        except (ValueError, TypeError):
            return False
        heads_fit = _agree(ab[0], a[0]) and _agree(ba[0], b[0])
        if heads_fit and _agree(ab[1], b[1]) and _agree(ba[1], a[1]):
            return True
        if by_key and _agree(a, self._draws(low, t, xp)[0]):
            return False
        # A law of the user's own draws from one stream, so the first half may shift the
        # draws of the second. That must still answer to its own past.
        return True if heads_fit and not _agree(ab[1], a[1]) else None

    def _draws(self, rows: Array, t: int, xp: Array) -> tuple[Array, bool]:
        """Return both halves of a step's draws, and whether they came from keys."""
        model = self._with(rows)
        with global_stream(0), np.errstate(all="ignore"):
            np.random.seed(0)
            start = stream_mark()
            x = simulation.move(model, t, xp, 0)
            by_key = stream_mark() == start
            np.random.seed(1)  # so that the states' draws do not shift these
            start = stream_mark()
            y = simulation.observe(model, t, xp, x, 2**31)
            by_key &= stream_mark() == start
        draws = np.hstack([coordinates(x), coordinates(y)])
        return draws.reshape(2, _HALF, -1), by_key


def _agree(a: Array, b: Array) -> bool:
    """Allow for rounding on the scale of each coordinate, and for no more."""
    scale = np.nan_to_num(np.abs(a), posinf=0).max(axis=-2, keepdims=True)
    return np.allclose(a, b, rtol=0, atol=1e-9 * scale, equal_nan=True)


def _holds(past: Array, data: Array) -> bool:
    if past.size != data.size or past.dtype.kind not in "iufb" or data.dtype.names:
        return False
    return bool(np.all((past.reshape(data.shape) == data) | np.isnan(data)))
