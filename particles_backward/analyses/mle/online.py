"""`fit_online`: recursive maximum likelihood, for data that keep arriving."""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.checks import read_forget
from ...base.interfaces import Labels, Model, ModelClass
from ...base.progress import bar
from ...base.sampling import Seed, global_stream, make_rng
from ...base.warning import held_warnings, release, warn
from ...filters.feynman_kac import Bootstrap
from ...filters.rewinding import cut, go_back
from ...filters.smc import SMC
from ...filters.updating import all_or_nothing, catch_up, feed_of, receive
from ...reading.calls.forward import collectors_of
from ...reading.calls.joint import INVALID
from ...reading.data.panel import with_inputs
from ...reading.data.series import Series, series_of
from ...reading.data.table import read_series
from ...results.live import LiveFit
from ..parameters.space import Space, read_start
from .recursion import LONGEST, SHORTEST, Iterate, Rule
from .start import constrained, require_likelihood
from .tangent import Tangent
from .terms import is_valid, require_score, require_transition_density, slopes_at

# A row may be so many steps late.
_LATE = 100

# The steps that are kept: a late row may touch the end of the longest block.
_KEPT = _LATE + LONGEST

# The start is tried on so many rows.
_TRIAL = 50

# Fisher's identity is checked in so many first blocks, and then in one in so many.
_FIRST_CHECKS, _CHECK_EVERY = 3, 16

# A step is taken back if the rows after it are this much likelier without it. That is
# the log of the usual bound for strong evidence, 20 to 1.
_RASH = 3.0

# A step to an invalid model is halved so many times at most.
_HALVINGS = 10

_POOR_FILTER = "collapse", "drift", "stuck draws"

# A true model's share may be cut a little, but not by this factor.
_GROSS = 5.0

# An estimate has not settled if the second half of the rows moved it by so many
# standard errors. For an efficient one, that move is about one.
_MOVED = 6.0


def fit_online(
    Model: ModelClass,
    theta0: Mapping[str, Any],
    data: Any,
    bounds: Mapping[str, Any] | None = None,
    forget: float | None = None,
    *,
    N: int = 1000,
    rng: Seed = None,
    progress: bool | None = None,
) -> LiveFit:
    """Estimate a model's parameters in one pass, and go on as more rows arrive.

    A filter runs through the data while its parameters follow the smoothed score. That
    takes thousands of rows to forget a poor start; for a short series, call `fit`.

    Parameters
    ----------
    Model, theta0, bounds
        As for `fit`. The model must have a transition density.
    data : as for `Bootstrap`
        The rows so far. One is enough.
    forget : float, optional
        Below 1. The estimate then rests on about the last ``1 / (1 - forget)`` rows at
        most, and on 20 at least, so that it follows parameters that change.
    N : int
        The number of particles.
    rng, progress
        As for `fit`.

    Returns
    -------
    LiveFit
        With ``theta``, ``iterates``, ``model`` and ``update(rows)``.
    """
    space, u = read_start(Model, theta0, bounds)
    fading, generator = read_forget(forget), make_rng(rng)
    with global_stream(generator):
        series = read_series(space.read(u, data))
        require_transition_density(space.model(u))
        first = Series(series.values[:_TRIAL], series.given)
        with np.errstate(all="ignore"):
            require_likelihood(space, u, first)
            space, u = constrained(space, u, first)
    learner = Learner(space, u, series, fading, N, generator)
    learner.update([], None, progress)
    if len(series) >= SHORTEST and learner.is_moving():
        warn(
            "online moving",
            f"After {len(series)} rows the estimates are still moving, so they may be "
            "far from the maximum: see plot(). Go on with update, start nearer, or use "
            "pb.fit on a series of this length.",
        )
    return LiveFit(learner)


class _Block(NamedTuple):
    """The times from `first` on are filtered at one `iterate`."""

    first: int
    iterate: Iterate


class Learner:
    """A filter with a `Tangent`, and the blocks that it has made."""

    def __init__(
        self,
        space: Space,
        u: Array,
        data: Series,
        forget: float,
        N: int,
        rng: np.random.Generator,
    ) -> None:
        self.space, self._rng = space, rng
        self._rule = Rule(space, u, forget)
        fk = Bootstrap(space.model(u), data)
        self._smc = SMC(fk=fk, N=N, store_history=_KEPT, collect=[Tangent()])
        self._blocks = [_Block(0, Iterate.at(u))]
        self._has_met_outlier = False

    @property
    def _tangent(self) -> Tangent:
        return collectors_of(self._smc)[-1]

    @property
    def labels(self) -> Labels | None:
        """The index of the data."""
        return self._smc.fk.time_index

    def update(self, rows: Any, inputs: Any, progress: bool | None) -> None:
        """Take rows as `SMC.update` does, and learn from them."""
        smc = self._smc
        with global_stream(self._rng), all_or_nothing() as undo:
            first = receive(smc, rows, inputs, undo)
            recent = _before(smc.t + 1, _KEPT + 2)
            undo.callback(vars(self).update, dict(vars(self)))
            for each in collectors_of(smc):  # `_free` may reach these
                undo.callback(each.summary.__setitem__, recent, each.summary[recent])
            go_back(smc, self._back_to(first, undo), undo)
            with bar(smc.fk.T - smc.t, "Fitting", progress) as advance:
                self._learn(advance, undo)

    def _back_to(self, t: int, undo: ExitStack) -> int:
        """Drop the blocks that have seen time `t`, and return where to go on from."""
        smc, late = self._smc, self._smc.t - t
        if late > _LATE:
            raise ValueError(
                f"To change {feed_of(smc).timetable.name(t)} needs a history of {late} "
                f"steps, and fit_online keeps {_LATE}. Nothing has been changed. Leave "
                "that row out, or start a new fit."
            )
        cut(self._blocks, len(self._blocks) - 1 - self._block_of(t), undo)
        return min(t, smc.t)

    def _block_of(self, t: int) -> int:
        return bisect_right(self._blocks, t, key=lambda block: block.first) - 1

    def _learn(self, advance: Callable[[int], object], undo: ExitStack) -> None:
        smc, shown = self._smc, self._smc.t
        while smc.t < smc.fk.T:
            first, now = self._blocks[-1]
            end = first + now.block(self._rule)
            if not self._is_on_trial():
                self._filter(now, min(end, smc.fk.T))
            elif not self._passes_trial(end):
                self._take_back(undo)
            if smc.t == end:
                self._close_block()
            if smc.t > shown:  # a block may have been taken back
                advance(smc.t - shown)
                shown = smc.t

    def _close_block(self) -> None:
        smc, (first, now), n = self._smc, self._blocks[-1], len(self._blocks)
        if n <= _FIRST_CHECKS or n % _CHECK_EVERY == 0:
            require_score(self.model, self.space, now, smc)
        self._warn_of_outlier()
        self._blocks.append(_Block(smc.t, self._next()))
        self._free(_before(smc.t - _KEPT - 1, smc.t - first))

    def _is_on_trial(self) -> bool:
        """Tell whether the last step was bold enough to lose the data for good."""
        *before, now = (block.iterate for block in self._blocks[-2:])
        return now.is_bold and any((now.u != each.u).any() for each in before)

    def _passes_trial(self, end: int) -> bool:
        """Filter on. At the `end` of the block, compare with the point before."""
        smc, (before, (first, now)) = self._smc, self._blocks[-2:]
        try:
            with all_or_nothing() as undo:
                go_back(smc, smc.t, undo)
                self._filter(now, min(end, smc.fk.T))
        except INVALID:  # if the rows are at fault, the point before fails too
            return False
        if smc.t < end:
            return True
        loglik = smc.logLt
        with suppress(*INVALID), held_warnings(), ExitStack() as undo:
            go_back(smc, first, undo)
            self._filter(before.iterate, end)
            return not smc.logLt > loglik + _RASH
        return True

    def _take_back(self, undo: ExitStack) -> None:
        """Have the last block begin again, at the point of the one before."""
        before, (first, now) = self._blocks[-2:]
        go_back(self._smc, first, undo)
        cut(self._blocks, 1, undo)
        self._blocks.append(_Block(first, now.retreat(before.iterate.u)))

    def _filter(self, at: Iterate, stop: int) -> None:
        """Run on. A filter that is poor at a poor start does no lasting harm."""
        smc = self._smc
        smc.fk.ssm = self.model(at.u)
        self._tangent.add_func = slopes_at(self.model, self.space, at, smc)
        if at.has_arrived:
            return catch_up(smc, stop)
        with held_warnings() as held:
            catch_up(smc, stop)
        self._tangent.watch_anew()
        return release(each for each in held if each.code not in _POOR_FILTER)

    def _free(self, times: slice) -> None:
        """Drop what was collected at some times. The lists keep their length."""
        for each in collectors_of(self._smc):
            each.summary[times] = [None] * (times.stop - times.start)

    def _warn_of_outlier(self) -> None:
        first, now = self._blocks[-1]
        excess = now.excess(self._tangent.shares(first))
        if now.has_arrived and excess.max() > _GROSS and not self._has_met_outlier:
            self._has_met_outlier, t = True, first + int(excess.argmax())
            warn(
                "online outlier",
                f"The row at {feed_of(self._smc).timetable.name(t)} pulls on the "
                "parameters far more than the model allows for. It, and any like it, "
                "count for less here than in pb.fit. Check that row, or give the model "
                "heavier tails.",
            )

    def is_moving(self) -> bool:
        """Tell whether the estimate has yet to leave its start behind."""
        now, half_way = self._next(), self._blocks[self._block_of(self._smc.t // 2 + 1)]
        moved = np.abs(now.estimate - half_way.iterate.estimate) > _MOVED * now.stderr()
        return not now.has_arrived or (self._rule.forget == 1 and bool(moved.any()))

    def _next(self) -> Iterate:
        """Return the iterate after the rows that the last block has had so far."""
        smc, (first, now) = self._smc, self._blocks[-1]
        if smc.t == first:
            return now
        observed = series_of(smc.fk).observed(slice(first, smc.t))
        new = now.after(self._rule, self._tangent.shares(first), int(observed.sum()))
        for _ in range(_HALVINGS):
            if is_valid(self.model, new.u, smc):
                return new
            new = new.retreat((new.u + now.u) / 2)
        return now

    def model(self, u: Array) -> Model:
        """Return the model at a point, with the inputs so far."""
        return with_inputs(self.space.model(u), feed_of(self._smc).inputs)

    def estimates(self) -> Array:
        """Return the estimate after each time."""
        firsts = [block.first for block in self._blocks]
        known = np.array([block.iterate.estimate for block in self._blocks])
        rows = known[np.searchsorted(firsts, 1 + np.arange(self._smc.t), "right") - 1]
        rows[-1] = self.estimate()
        return rows

    def estimate(self) -> Array:
        """Return the latest, which has seen every row."""
        return self._next().estimate


def _before(t: int, n: int) -> slice:
    """Return the `n` times before `t`, or as many as there are."""
    return slice(max(t - n, 0), max(t, 0))
