"""Give a running filter new rows and inputs, and find the time that they touch."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..base.interfaces import Filter, Model
from ..base.turns import turn
from ..reading.data.cells import is_pandas
from ..reading.data.feed import Feed
from ..reading.data.panel import set_inputs, with_inputs
from ..reading.data.series import HoldsSeries, has_own_gaps, series_of
from ..reading.data.table import has_times
from ..reading.data.taken import require_kept, taken_by
from ..reading.facts.changes import changed_since, note_arrivals
from ..reading.facts.inputs import Use, check_inputs
from ..reading.facts.placing import is_steady, require_even, runs_out
from ..reading.facts.trials import first_time_that_reads, has_own_step
from ..reading.laws.substeps import Starts, count_substeps, read_gaps
from .rewinding import depth_of
from .runner import run_until

# A template takes about as long to fill as so many calls to the model.
_FEW_CALLS = 24


@contextmanager
def all_or_nothing() -> Iterator[ExitStack]:
    """Yield a stack of callbacks, which run only on an error or Ctrl-C."""
    with turn(), ExitStack() as undo:
        yield undo
        undo.pop_all()


def feed_of(smc: Filter) -> Feed:
    """Return the feed of a filter's data, which begins anew if they were assigned."""
    series, feed = series_of(smc.fk), vars(smc).get("_feed")
    if feed is None or feed.series is not series:
        require_kept(smc)
        feed = vars(smc)["_feed"] = Feed(series, smc.fk.ssm)
    return feed


def receive(smc: Filter, rows: Any, inputs: Any, undo: ExitStack) -> int:
    """Put rows and inputs in their places. Return the first time that they touch."""
    _require_ours(smc, rows)
    fk: Any = smc.fk
    feed, inputs = feed_of(smc), _read(inputs)
    known, before = set(feed.inputs), dict(vars(fk.ssm))
    first = feed.add_rows(rows, undo)
    changed = _add_inputs(feed, fk.ssm, inputs, smc.t, undo)
    arrived: dict[str, Any] = {name: feed.inputs[name] for name in changed}
    if not known.issuperset(arrived):
        check_inputs(fk.ssm, {None: Use(arrived, range(len(feed.series)))})
    model, earliest = with_inputs(fk.ssm, arrived), smc.t - depth_of(smc)
    require_even(model, feed.series)
    _require_no_slip(feed, model)
    for name, row in changed.items():
        if row is not None:
            first = min(first, first_time_that_reads(model, name, row, smc.t, earliest))
    if "dt" in arrived and count_substeps(model):
        arrived["summed_dt"] = Starts(model.dt, feed.sum_gaps(first - 1, undo))

    undo.callback(vars(fk).update, dict(vars(fk)))
    undo.callback(vars(fk.ssm).update, before)
    undo.callback(taken_by(smc, feed.series).trust, series_of(fk), first)
    fk.data = feed.series
    set_inputs(fk.ssm, arrived)
    taken_by(smc, feed.series).trust(feed.series, first)
    note_arrivals(smc, {name: before.get(name) for name in arrived}, undo)
    return first


def _read(inputs: Any) -> Mapping[str, Any]:
    if not (inputs is None or isinstance(inputs, Mapping) or hasattr(inputs, "items")):
        raise TypeError(
            f'inputs must be a dict by name, as in {{"u": values}}, not {inputs!r}.'
        )
    return {} if inputs is None else dict(inputs.items())


def _add_inputs(
    feed: Feed, model: Model, inputs: Mapping[str, Any], T: int, undo: ExitStack
) -> dict[str, int | None]:
    """Add to each input that is given or must move. Return its first row to change."""
    is_split, changed = len(feed.between) > 0, {}
    inputs = {**dict.fromkeys(feed.inputs if is_split else (), ()), **inputs}
    if has_own_gaps(model) and (is_split or "dt" not in inputs):
        is_given = np.size(inputs.pop("dt", ())) > 0
        if not is_given and feed.add_gaps(model.dt, undo):
            changed = dict.fromkeys({"dt"} & set(feed.inputs))
        elif is_split:
            raise ValueError(
                f"The row of {feed.timetable.name(feed.between[0])} splits a gap of "
                "the model's dt. The filter works out the two parts if you pass no dt, "
                "and if dt has been in proportion to the data's times. Otherwise run a "
                "new filter."
            )
    for name, value in inputs.items():
        now: Any = getattr(model, name, None)
        is_in_doubt = (is_split or has_times(value)) and np.ndim(now) > 0
        own_step = is_in_doubt and has_own_step(model, name, T)
        if name == "dt" and count_substeps(model):
            read_gaps(np.ravel(value))
        changed[name] = feed.add_input(name, now, value, own_step, undo)
    return changed


def _require_no_slip(feed: Feed, model: Model) -> None:
    """Raise if rows were put in that the model's own arrays may not have."""
    names = set(feed.inputs)
    if len(feed.between) and feed.proved != names:
        # A simulator that is told its gaps goes by the time, and not by the rows.
        by_time = has_own_gaps(model) and count_substeps(model) > 0
        if not is_steady(model, feed.series, names, by_time):
            raise ValueError(
                f"The row of {feed.timetable.name(feed.between[0])} falls between two "
                "others. But the model may read t, and any array of its own would slip "
                "against the rows. Pass such arrays as inputs, with that row. "
                "Otherwise leave it out, or run a new filter on the whole table."
            )
        feed.proved = names
    if feed.skipped is not None and runs_out(model, feed.series, names):
        raise ValueError(
            f"The new rows leave out {feed.timetable.name(feed.skipped)}, and the "
            "model has an array by t that may or may not have a row for it. If it has, "
            "put in a row of NaN there. Or pass the array's rows as inputs."
        )


def _require_ours(smc: Filter, rows: Any) -> None:
    """Raise unless `fk` takes rows, and these cannot be some that it has just had."""
    if not isinstance(smc.fk, HoldsSeries):
        raise TypeError(
            f"update cannot add rows to a {type(smc.fk).__name__} of particles. Make "
            "the filter with pb.Bootstrap or pb.GuidedPF."
        )
    series = series_of(smc.fk)
    if (
        series.is_fed
        and taken_by(smc, series).series is not series
        and not is_pandas(rows)
    ):
        raise ValueError(
            "Another filter has added rows to this fk, so these might be added twice. "
            "Give each filter an fk of its own, or call pf.run() to take those rows."
        )


def require_history(smc: Filter, t: int) -> None:
    """Raise unless the filter has kept its steps from `t`, and their model."""
    if t >= smc.t:
        return
    when = feed_of(smc).timetable.name(t)
    if smc.t - t > depth_of(smc):
        raise ValueError(
            f"To change {when} needs a history of {smc.t - t} steps, "
            f"and the filter keeps {depth_of(smc)}. Nothing has been changed. Leave "
            f"it out, or run a new filter with store_history={smc.t - t} or more."
        )
    if changed_since(smc, t):
        raise ValueError(
            f"The update changes {when}, and the model has been changed since then, "
            "so the filter cannot make those steps again. Undo that change, or run a "
            "new filter."
        )


def catch_up(smc: Filter, stop: int) -> None:
    """Run to time `stop`, or raise if the filter dies on the way."""
    vars(smc)["_failed"] = True  # the error below takes the place of its warning
    if smc.t < stop:
        run_until(smc, stop, _FEW_CALLS)
    while smc.t < stop and (smc.t == 0 or smc.wgts.ESS > 0):
        next(smc)
    if not smc.wgts.ESS > 0:
        raise ValueError(
            f"At {feed_of(smc).timetable.name(smc.t - 1)} the filter's weights all "
            "became zero or NaN. Nothing has been changed. Check that row and its "
            "inputs, or pass NaN in its place."
        )
    vars(smc)["_failed"] = False
