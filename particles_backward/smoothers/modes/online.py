"""The online mode: forward smoothing of additive functionals.

This is the generic online smoother of Dau and Chopin. With the direct kernel it is that
of Del Moral, Doucet and Singh (2010), and with a few exact draws it is PaRIS (Olsson
and Westerborn, 2017).
"""

import copy
import inspect
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from particles import collectors
from particles import state_space_models as ssms

from ...base.arrays import Array, as_states, plain
from ...base.checks import read_forget, require_memory
from ...base.compiling import keep_freed_memory
from ...base.interfaces import FeynmanKac, Filter
from ...base.sampling import Seed, make_rng
from ...base.warning import warn
from ...filters.block import Block, Figures
from ...filters.collapse import LOW_ESS
from ...filters.coupled import scheme_of
from ...filters.rewinding import cut, depth_of
from ...filters.smc import SMC
from ...reading.calls.additive import AddFunc, Additive
from ...reading.calls.forward import collectors_of, twisting_of
from ...reading.data.series import time_index_of
from ...reading.facts.placing import require_no_own_rows
from ...reading.facts.record import Facts
from ...reading.laws.parameters import function_of
from ...results.summary import Summary
from ...tracing import Untraceable, never_names_t
from ..blocks.clouds import Clouds, check_particles
from ..densities.model import BackwardModel
from ..diagnostics.drift import Drift
from ..diagnostics.monitor import Monitor
from ..kernels import BackwardKernel, adapted
from ..kernels.step import Generation
from .carrier import Carrier
from .sums import Carried

#: It puts on record the work on a block, once the filter has taken the block's steps.
Commit = Callable[[], None]
Absorber = Callable[[Block, Figures], Commit | None]

# With a whole history, sums are kept for so many steps, within so many bytes. An older
# row sends the filter back to the start.
_LATE, _ROOM = 1000, 2**24

_NAN = np.float64(np.nan)
_COMMON = {"add_func": None, "name": None, "rng": None, "forget": None}


class OnlineSmoother(collectors.Collector):
    """The online mode. A subclass names its summary, and the kernel of its options."""

    signature: dict[str, Any] = _COMMON
    default_name: str
    kernel_class: type[BackwardKernel]

    add_func: AddFunc | None
    name: str | None
    rng: Seed
    forget: float | None = None  # formats 1 to 3 have none
    # Room that is kept from one step to the next, and never pickled.
    _carrier: Carrier | None = None
    _spare: Clouds | None = None

    def __init_subclass__(cls) -> None:
        if "kernel_class" in vars(cls) and "signature" not in vars(cls):
            options = inspect.signature(cls.kernel_class).parameters
            cls.signature = _COMMON | {name: p.default for name, p in options.items()}

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        if self.add_func is not None and not callable(self.add_func):
            raise TypeError("add_func must be a function of (t, xp, x).")
        name = self.summary_name
        if not isinstance(name, str) or name in ("", "collect") or name[0] == "_":
            raise ValueError(f"{name!r} cannot name an attribute of pf.summaries.")
        if self.rng is not None:
            make_rng(self.rng)  # refuse a bad seed now
        read_forget(self.forget)
        own = {key: getattr(self, key) for key in self.signature if key not in _COMMON}
        self._kernel = self.kernel_class(**own)
        self._monitor, self._additive = Monitor(self._kernel), Additive()
        self.summary = Summary(self._monitor)
        # The times not yet absorbed, with their ESS. There are none but after an error.
        self._backlog: list[tuple[Clouds, float]] = []
        self._carried: tuple[Clouds, Array] | None = None
        self._sums: deque[Array] = deque(maxlen=1)  # of the latest times
        self._stopped = False
        self._drift = Drift()

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_carrier", "_spare")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_drift": Drift()} | state)  # format 1
        if "_sums" not in state:
            self._sums = deque([self._carried[1]] if self._carried else [], 1)
        # Formats 1 to 3 have a `Generation` for each time.
        if self._carried and isinstance(self._carried[0], Generation):
            self._carried = _from_generation(self._carried[0])[0], self._carried[1]
        if self._carried:  # it may have been loaded read-only
            self._carried = self._carried[0], plain(self._carried[1])
        self._sums = deque(map(plain, self._sums), self._sums.maxlen)
        self._backlog = [
            _from_generation(each) if isinstance(each, Generation) else each
            for each in self._backlog
        ]

    @property
    def summary_name(self) -> str:
        """The attribute of ``pf.summaries`` that holds the estimates."""
        return self.default_name if self.name is None else self.name

    @property
    def runs_in_blocks(self) -> bool:
        """Whether `SMC` may call `for_blocks` in place of `collect`."""
        return function_of(self, "collect") is OnlineSmoother.collect

    def collect(self, smc: Filter) -> None:
        """Absorb the filter's current step. `particles.SMC` calls this."""
        try:
            self._absorb(smc)
        except BaseException:
            self._carrier = None
            self._finish_step_of(smc)
            raise

    def _absorb(self, smc: Filter) -> None:
        t, shape = smc.t, self._additive.shape
        if t != len(self.summary):
            raise RuntimeError(
                f"The filter is at t={t} and the collector {self.summary_name!r} "
                f"at t={len(self.summary)}: a step was interrupted. Run a new filter."
            )
        self.summary.append(np.full(shape, np.nan) if shape else _NAN)
        if self._stopped:
            self._monitor.labels = time_index_of(smc.fk)
            return
        backlog, due = self._backlog, self._next_time()
        retrying = due < t
        try:
            backlog.append((self._copy_of(smc, t), smc.wgts.ESS))
            while backlog:
                now, ESS = backlog[0]
                if now.first > due:
                    raise RuntimeError("The filter's step at that time was lost.")
                if now.first == due:
                    self._advance(smc, now, ESS)
                    due += 1
                del backlog[0]
        except Exception as error:
            if not retrying:
                raise
            self._stopped, self._backlog = True, []
            warn(
                f"stopped {self.summary_name}",
                f"The collector {self.summary_name!r} has stopped, and its estimates "
                f"from t={self._next_time()} on are NaN. {error}",
            )

    def _next_time(self) -> int:
        return self._carried[0].first + 1 if self._carried else 0

    def _copy_of(self, smc: Filter, t: int) -> Clouds:
        """Copy the particles, since the user's next move may work in place."""
        X, wgts, spare, self._spare = smc.X, smc.wgts, self._spare, None
        partners = getattr(smc, "partners", None)
        if spare is not None and not partners and spare.refill(t, X, smc.A, wgts):
            return spare
        check_particles(t, X, wgts)
        return Clouds.of_one_time(t, X, smc.A, wgts, partners)

    def _advance(self, smc: Filter, now: Clouds, ESS: float) -> None:
        func, carrier = self._add_func_for(smc.fk), self._carrier
        if self._carried is None:
            if not never_names_t(func):
                require_no_own_rows(func, Facts(smc.fk).data, "add_func")
            self._start(smc, func, now)
        else:
            past, S = self._carried
            if not (carrier and carrier.serves(smc.fk, func, past, now)):
                carrier = self._carrier = self._new_carrier(smc, func, now)
            new = carrier.carry(S, past, now, self._generator)
            self._keep(smc, carrier, now, now, new)
            self._spare = past
        if ESS < LOW_ESS:
            self._monitor.look_at_one(now.first, ESS, now.block.lw[0], now.first)

    def _new_carrier(self, smc: Filter, func: AddFunc, like: Clouds) -> Carrier:
        assert self._carried
        model, before = BackwardModel(Facts(smc.fk)), self._carried[0]
        kept = _sums_to_keep(smc, self._carried[1])
        if kept != self._sums.maxlen:
            self._sums = deque(self._sums, kept)
        options = func, read_forget(self.forget), kept
        return Carrier(self._kernel, model, self._additive, *options, before, like)

    def _keep(
        self, smc: Filter, carrier: Carrier, clouds: Clouds, end: Clouds, new: Carried
    ) -> None:
        """Put on record the steps into `clouds`, and warn of any poor sign in them.

        `end` is their last time. It will be written over, so no history may share it.
        """
        assert self._carried
        facts, monitor, times = carrier.model.facts, self._monitor, clouds.times
        last, (sums, estimates, infos) = times.stop == getattr(smc.fk, "T", 0), new
        if facts.twisting:  # before the end, its particles stand for no known law
            estimates[: len(times) - last] = np.nan
        # Iterating over an array ends in an exception, which is slow for one step.
        self.summary[times.start :] = estimates if len(times) > 1 else [estimates[0]]
        before, self._carried = self._carried[0], (end, S := sums[-1])
        self._sums.extend(sums)
        monitor.labels = labels = time_index_of(smc.fk)
        monitor.note_route(
            carrier.model.route, carrier.obstacle or getattr(smc, "obstacle", None)
        )
        monitor.record(infos, times, len(S), last, carrier.has_no_noise)
        if facts.twisting:
            monitor.follow_eves(clouds.block.A, clouds.block.W[-1], last)
        elif before.is_like(clouds):
            self._drift.look(before, clouds, labels)

    def for_blocks(self, smc: Filter, times: range, X: Array) -> Absorber:
        """Return what absorbs the compiled blocks of `times`, given some states."""
        if not self._is_level_with(smc):
            raise Untraceable("a collector has steps to make up", ())
        if (twisting := twisting_of(smc.fk)) and not twisting.is_known_ahead:
            return lambda block, figures: None
        assert self._carried
        carrier = self._new_carrier(smc, self._add_func_for(smc.fk), self._carried[0])
        carrier.trace(times, X)
        return partial(self._work_ahead, smc, carrier)

    def _is_level_with(self, smc: Filter) -> bool:
        return self._next_time() == len(self.summary) == smc.t

    def _work_ahead(
        self, smc: Filter, carrier: Carrier, block: Block, figures: Figures
    ) -> Commit | None:
        """Work through the filter's next steps, and change nothing yet.

        With None, the collector must take those steps one by one, which explains why.
        """
        if not (self._carried and self._is_level_with(smc)):
            return None
        (past, S), source = self._carried, self._generator.bit_generator
        clouds, start = Clouds(smc.t, as_states(block.X, smc.X), block), source.state
        try:
            new, end = carrier.carry(S, past, clouds, self._generator), source.state
        except Exception:
            return None
        finally:
            source.state = start

        def commit() -> None:
            source.state = end
            self._keep(smc, carrier, clouds, clouds.last(), new)
            self._monitor.look_at(clouds, figures.ESS, clouds.times)

        return commit

    @property
    def depth(self) -> int:
        """How many steps it can `go_back`."""
        is_level = self._next_time() == len(self.summary)
        return len(self._sums) - 1 if is_level else 0

    def prepare_undo(self, smc: Filter, steps: int, undo: ExitStack) -> None:
        """Drop its last `steps`, so that undoing brings it level with `smc` again."""
        undo.callback(self._restore, smc, dict(vars(self)))
        cut(self.summary, steps, undo)
        cut(self._sums, steps, undo)
        self._monitor.cut(smc.t - steps, undo)
        self._backlog, self._drift = list(self._backlog), copy.copy(self._drift)

    def _restore(self, smc: Filter, fields: dict[str, Any]) -> None:
        self.__dict__.update(fields, _carrier=None, _spare=None)
        if self._carried and not (self._backlog or self._stopped):
            self._carried = self._copy_of(smc, smc.t - 1), self._carried[1]

    def go_back(self, smc: Filter) -> None:
        """Go on from where the filter now is, once the later steps are dropped."""
        self._backlog, self._stopped, self._carried = [], False, None
        self._drift.restart()
        if smc.t:
            self._carried = self._copy_of(smc, smc.t - 1), self._sums[-1]

    def _start(self, smc: Filter, func: AddFunc, now: Clouds) -> None:
        names = [other.summary_name for other in collectors_of(smc)]
        if names.count(self.summary_name) > 1:
            raise ValueError(
                f"Two collectors are named {self.summary_name!r}, and pf.summaries "
                "would keep only one. Give each its own, with name=..."
            )
        facts, X = Facts(smc.fk), now.states[0]
        self._monitor.labels = facts.labels
        self._kernel = adapted(self._kernel, facts)
        self._kernel.check(scheme_of(smc), X)
        self._monitor.advise(self._kernel.advice)
        self._generator = make_rng(self.rng)
        if self._generator is self.rng:  # others may draw from that between two steps
            self._generator = make_rng(int(self._generator.integers(2**63)))
        S = self._additive.terms(func, 0, None, X.copy()).copy()
        ndraws = self._kernel.ndraws
        require_memory(
            ndraws * (2.0 * S.nbytes + 2 * X.nbytes + 32 * len(S)),
            f"{ndraws} draws for each of {len(S)} particles",
            "Lower N, nsteps or Nparis.",
        )
        keep_freed_memory()
        estimate = self._additive.estimate(now.block.W[0] @ S, 0)
        masked = facts.twisting and smc.fk.T > 1
        self.summary[0] = estimate * np.nan if masked else estimate
        self._carried = now, S
        self._sums.append(S)

    def _add_func_for(self, fk: FeynmanKac) -> AddFunc:
        if self.add_func is not None:
            return self.add_func
        stock = function_of(fk, "add_func") is ssms.Bootstrap.add_func
        owner = fk if hasattr(fk, "add_func") and not stock else getattr(fk, "ssm", fk)
        if (
            not hasattr(owner, "add_func")
            or function_of(owner, "add_func") is ssms.StateSpaceModel.add_func
        ):
            raise ValueError(
                "There is no additive function. Pass add_func=lambda t, xp, x: ... to "
                "the collector, or give the model a method add_func(t, xp, x)."
            )
        return owner.add_func

    def _finish_step_of(self, smc: Filter) -> None:
        """Do what the filter would have done after us, so that it can carry on.

        It has already moved, weighted and stored this step. Left as it is, the next
        ``run()`` would use the same observation again.
        """
        t, everyone = smc.t, collectors_of(smc)
        for other in everyone[everyone.index(self) + 1 :]:
            try:
                other.collect(smc)
            except Exception:
                if smc.t > t:  # one of ours, which has finished the step
                    return
        smc.t = t + 1


def _sums_to_keep(smc: Filter, S: Array) -> int:
    """Return how many times have sums that a filter may go back to."""
    depth = depth_of(smc) if isinstance(smc, SMC) else 0
    return 1 + int(depth if depth < np.inf else min(_LATE, _ROOM // S.nbytes))


def _from_generation(old: Generation) -> tuple[Clouds, float]:
    wgts = vars(old).get("_wgts", old)
    return Clouds.of_one_time(old.t, old.X, old.A, wgts, old.partners), old.ESS
