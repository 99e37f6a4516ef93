"""The units of a panel end to end, as one series whose state restarts from PX0.

A filter resamples at each restart, and its next move forgets the past. So each unit
has a filter of its own, in law, and yet all share one trace and one compiled pass.
"""

from itertools import pairwise
from typing import Any

import numpy as np
from particles import distributions as dists
from particles import state_space_models as ssms

from ...base.arrays import Array
from ...base.interfaces import Law, Model, Unit
from ...tracing import Noise, as_one_step, call, indexable, is_traced, shadow
from ..data.panel import in_unit, with_inputs
from ..data.series import Series
from ..laws.dispatch import draw
from ..laws.moves import in_order
from ..laws.substeps import Stepwise, count_substeps
from . import methods, simulation
from .errors import dated


class _Layout:
    """Each row's unit and its time in it. A trace has no need to look inside."""

    __slots__ = ("inputs", "names", "second_start", "time", "unit")

    def __init__(self, units: dict[Unit, Series]) -> None:
        lengths = list(map(len, units.values()))
        self.names, inputs = list(units), [each.inputs for each in units.values()]
        self.unit = np.repeat(np.arange(len(units)), lengths)
        self.time = [t for T in lengths for t in range(T)]
        self.second_start = lengths[0] if len(lengths) > 1 else None
        self.inputs = {name: [each[name] for each in inputs] for name in inputs[0]}


class ChainedSeries(Series):
    """Several `units` as one series. `spans` has the rows of each."""

    def __init__(self, units: dict[Unit, Series]) -> None:
        # What is learnt of a model at t=1 must be learnt of its PX.
        units = dict(sorted(units.items(), key=lambda item: len(item[1]) == 1))
        first, *others = units.items()
        for name, series in others:
            if series.values.shape[1:] != first[1].values.shape[1:]:
                raise ValueError(
                    f"The data of units {first[0]!r} and {name!r} differ in width. "
                    "Give all the same columns, with NaN for what is missing."
                )
        values = np.concatenate([series.values for series in units.values()])
        as_given = all(
            s.given is None and s.values.dtype == values.dtype for s in units.values()
        )
        rows = (
            None if as_given else [row for s in units.values() for row in s.as_given()]
        )
        super().__init__(values, rows)
        self.layout = _Layout(units)
        self.restarts = np.equal(self.layout.time, 0)
        starts = np.flatnonzero(self.restarts)
        self.spans = {
            name: slice(start, start + len(series))
            for start, (name, series) in zip(starts, units.items())
        }


def chain(units: dict[Unit, Series]) -> Series:
    """Return some units as one series."""
    return ChainedSeries(units) if list(units) != [None] else units[None]


def model_for(model: Model, data: Series) -> Model:
    """Return the model of a series that may be a unit of a panel, or several."""
    if not isinstance(data, ChainedSeries):
        return with_inputs(model, data.inputs)
    return (_ChainedSteps if count_substeps(model) else _Chained)(model, data.layout)


def first_restart(ssm: Model) -> int | None:
    """Return the first time after 0 at which a model restarts, if it ever does."""
    return ssm.layout.second_start if isinstance(ssm, _Chained) else None


def stretches(ssm: Model, T: int) -> list[tuple[Model, range, range]]:
    """Return each unit's own model, its times from 1, and the rows that those are."""
    if not isinstance(ssm, _Chained):
        return [(ssm, range(1, T), range(1, T))]
    starts = np.flatnonzero(np.equal(ssm.layout.time, 0)).tolist()
    return [
        (ssm.model_of(k), range(1, stop - start), range(start + 1, stop))
        for k, (start, stop) in enumerate(pairwise([*starts, T]))
    ]


class _Copies:
    """Each unit's copy of a model, made when it is first called."""

    __slots__ = ("made",)

    def __init__(self) -> None:
        self.made: dict[int, Any] = {}


class _Chained(ssms.StateSpaceModel):
    def __init__(self, model: Model, layout: _Layout) -> None:
        self.model, self.layout, self._copies = model, layout, _Copies()

    def PX0(self) -> Law:
        return self._ask(0, lambda model, time: model.PX0())

    def PX(self, t: int, xp: Array) -> Law:
        def law(model: Model, time: Any) -> Law:
            if time == 0:
                return model.PX0()
            if methods.has_transition(model):
                return methods.transition(model, time, xp)
            return _OneSide(model, time, xp)

        return self._ask(t, law)

    def PY(self, t: int, xp: Array | None, x: Array) -> Law:
        def law(model: Model, time: Any) -> Law:
            return methods.observation(model, time, None if time == 0 else xp, x)

        return self._ask(t, law)

    def _ask(self, t: int, func: Any) -> Any:
        """Return ``func(model, time)``, for the unit of row `t` and its own time."""
        layout = self.layout
        if is_traced(t):  # then each input stands for that of every row's unit
            unit = indexable(layout.unit)[t]
            inputs = {
                name: indexable(each)[unit] for name, each in layout.inputs.items()
            }
            model = with_inputs(shadow(self.model), inputs)
            return func(model, indexable(layout.time)[t])
        k = int(layout.unit[t])
        with in_unit(layout.names[k]), dated(layout.time[t], "the model"):
            return func(self.model_of(k), layout.time[t])

    def model_of(self, k: int) -> Model:
        """Return that of unit number `k`, with its inputs."""
        made = self._copies.made
        if k not in made:
            inputs = {name: each[k] for name, each in self.layout.inputs.items()}
            made[k] = with_inputs(self.model, inputs)
        return made[k]


class _OneSide(dists.ProbDist):
    """The move of a model that has only a coupling."""

    def __init__(self, model: Model, t: int, xp: Array) -> None:
        self.model, self.t, self.xp = model, t, xp

    def rvs(self, size: int | None = None) -> Array:
        return simulation.move(self.model, self.t, self.xp)


class _ChainedSteps(_Chained, Stepwise):
    """A restart is drawn in the last sub-step of its move."""

    PX = Stepwise.PX

    def __init__(self, model: Model, layout: _Layout) -> None:
        super().__init__(model, layout)
        self.nsteps = model.nsteps

    def take_substep(self, s: int, x: Array, noise: Noise) -> Array:
        def run(s: int, x: Array) -> Array:
            left = np.remainder(np.negative(s), self.nsteps)  # sub-steps after this one
            t = np.floor_divide(np.add(s, left), self.nsteps)

            def substep(model: Model, time: Any) -> Array:
                if time != 0:
                    return model.take_substep(
                        np.subtract(np.multiply(time, self.nsteps), left), x, noise
                    )
                return (
                    x if left != 0 else as_one_step(x, _restart, noise, model.PX0(), x)
                )

            return self._ask(t, substep)

        return call(run, s, x)

    def finish_move_to(self, t: int, x: Array) -> Array:
        def finish(t: int, x: Array) -> Array:
            return self._ask(
                t, lambda model, time: x if time == 0 else model.finish_move(x)
            )

        return call(finish, t, x)


def _restart(noise: Noise, law: Law, like: Array) -> Array:
    return draw(in_order(law, like.dtype.names or ()), noise)
