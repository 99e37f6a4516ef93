"""The tangent filter of Olsson and Westerborn Alenlov (2020), as a collector.

It smooths the slopes of the joint log-density, at parameters that may change as it
goes. The rise of that sum at each time is that time's share of the score.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Model
from ...reading.calls.additive import AddFunc, Additive
from ...reading.calls.joint import log_term
from ...reading.data.series import Series
from ...smoothers.diagnostics.drift import Drift
from ...smoothers.diagnostics.monitor import Monitor
from ...smoothers.modes.collectors import IMHP
from ...tracing import call, consulted, trace
from ...tracing.program import Program


@dataclass(frozen=True, eq=False)
class Slopes:
    """An ``add_func``: the differences from a `model` to `others` some `steps` away."""

    model: Model
    data: Series
    steps: "Steps"
    others: tuple[Model, ...]

    def __call__(self, t: int, xp: Any, x: Array) -> Array:
        """Return the slopes of each pair."""
        with np.errstate(all="ignore"):
            return _slopes(self.model, self.data, self.steps, *self.others, t, xp, x)[0]


class Steps:
    """Those of the differences. A template must ask for them, as it does a model."""

    def __init__(self, lengths: Array) -> None:
        self.lengths = lengths

    def divide(self, t: int, rises: Array) -> Array:
        """Return slopes."""
        return rises / self.lengths


def _slopes(model: Model, data: Series, steps: Steps, *rest: Any) -> list[Array]:
    *others, t, xp, x = rest
    here = log_term(model, data, t, xp, x)
    rises = [log_term(other, data, t, xp, x) - here for other in others]
    return [_divided(steps, t, np.stack(rises, axis=1))]


@consulted
def _divided(steps: Steps, t: int, rises: Array) -> Array:
    return call(steps.divide, t, rises)


class _TracedSlopes(Additive):
    def traced(self, func: AddFunc, times: range, X: Array) -> Program:
        assert isinstance(func, Slopes)
        owners = [func.model, func.data, func.steps, *func.others]
        return trace(_slopes, owners, times, [X, X]).program


class Tangent(IMHP):
    """Its ``add_func`` is set to new `Slopes` whenever the parameters move."""

    default_name = "tangent"

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._additive = _TracedSlopes()

    def watch_anew(self) -> None:
        """Forget the poor signs so far, so that later ones get their warning."""
        self._monitor, self._drift = Monitor(self._kernel), Drift()

    def shares(self, first: int) -> Array:
        """Return those of the times from `first` on."""
        sums = np.array(self.summary[max(first - 1, 0) :])
        return np.diff(sums, axis=0) if first else np.diff(sums, axis=0, prepend=0.0)
