"""The online mode: forward smoothing of additive functionals.

This is the generic online smoother of Dau and Chopin. With the direct kernel it is that
of Del Moral, Doucet and Singh (2010), and with a few exact draws it is PaRIS (Olsson
and Westerborn, 2017).
"""

import inspect
from functools import partial
from typing import Any

import numpy as np
from particles import collectors
from particles import state_space_models as ssms

from ...base.arrays import Array, coordinates
from ...base.checks import require_memory
from ...base.compiling import keep_freed_memory
from ...base.sampling import make_rng
from ...base.warning import warn
from ...filters.coupled import scheme_of
from ...reading.calls.additive import AddFunc, Additive
from ...reading.calls.forward import collectors_of, is_twisted
from ...reading.data.series import time_index_of
from ...reading.facts.record import Facts
from ...reading.laws.parameters import function_of
from ...results.summary import Summary
from ..densities.model import BackwardModel
from ..diagnostics.drift import Drift
from ..diagnostics.monitor import Monitor
from ..kernels import Kernel, adapted
from ..kernels.protocol import Info
from ..kernels.step import Generation, Step

# How often to look for hidden atoms, and for draws in PX that NumPy does not show.
_CHECK_EVERY = 64

_COMMON = {"add_func": None, "name": None, "rng": None}


class OnlineSmoother(collectors.Collector):
    """The online mode. A subclass names its summary, and the kernel of its options.

    Particle n carries ``S[n]``, the expected sum along the paths that end at it.
    """

    signature: dict[str, Any] = _COMMON
    default_name: str
    kernel_class: type[Kernel]

    add_func: AddFunc | None
    name: str | None
    rng: Any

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
        own = {key: getattr(self, key) for key in self.signature if key not in _COMMON}
        self._kernel = self.kernel_class(**own)
        self._monitor, self._additive = Monitor(self._kernel), Additive()
        self.summary = Summary(self._monitor)
        # The generations not yet absorbed: one, unless a step was interrupted.
        self._backlog: list[Generation] = []
        self._carried: tuple[Generation, Array] | None = None
        self._stopped = False
        self._warned: set[str] = set()
        self._drift = Drift()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_warned": set(), "_drift": Drift()} | state)  # format 1

    @property
    def summary_name(self) -> str:
        """The attribute of ``pf.summaries`` that holds the estimates."""
        return self.default_name if self.name is None else self.name

    def collect(self, smc: Any) -> None:
        """Absorb the filter's current step. `particles.SMC` calls this."""
        try:
            self._absorb(smc)
        except BaseException:
            self._finish_step_of(smc)
            raise

    def _absorb(self, smc: Any) -> None:
        if smc.t != len(self.summary):
            raise RuntimeError(
                f"The filter is at t={smc.t} and the collector {self.summary_name!r} "
                f"at t={len(self.summary)}: a step was interrupted. Run a new filter."
            )
        shape = self._additive.shape
        self.summary.append(np.full(shape, np.nan) if shape else np.float64(np.nan))
        self._monitor.labels = time_index_of(smc.fk)
        if self._stopped:
            return
        retrying = self._next_time() < smc.t
        try:
            Generation.check(smc.t, smc.X, smc.wgts)
            # A copy, since the user's next move may work in place.
            X, partners = smc.X.copy(), getattr(smc, "partners", None)
            self._backlog.append(Generation(smc.t, X, smc.A, smc.wgts, partners))
            while self._backlog:
                if self._backlog[0].t >= self._next_time():
                    self._advance(smc, self._backlog[0])
                del self._backlog[0]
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
        return self._carried[0].t + 1 if self._carried else 0

    def _advance(self, smc: Any, now: Generation) -> None:
        if now.t != self._next_time():
            raise RuntimeError("The filter's step at that time was lost.")
        func = self._add_func_for(smc.fk)
        last = now.t + 1 == getattr(smc.fk, "T", 0)
        if self._carried is None:
            self._start(smc, now.X)
            self._keep(smc, now, self._first_sums(func, now), last)
        else:
            past, S = self._carried
            step = Step(
                BackwardModel(Facts(smc.fk), self._warned), past, now, now.everyone()
            )
            S, info = self._next_sums(func, step, S)
            self._keep(smc, now, S, last)
            self._review(smc, step, info, last)
        self._monitor.look_at(now.t, now.ESS, now.lw)

    def _first_sums(self, func: AddFunc, now: Generation) -> Array:
        S, ndraws = (
            self._additive.terms(func, 0, None, now.X.copy()),
            self._kernel.ndraws,
        )
        require_memory(
            ndraws * (2.0 * S.nbytes + 2 * now.X.nbytes + 32 * len(S)),
            f"{ndraws} draws for each of {len(S)} particles",
            "Lower N, nsteps or Nparis.",
        )
        return S

    def _next_sums(self, func: AddFunc, step: Step, S: Array) -> tuple[Array, Info]:
        """Average the sums over the kernel's ancestors, and add the new terms."""
        t, additive = step.t, self._additive
        matrix = self._kernel.matrix(step, self._generator)
        if self._kernel.needs_density and t % _CHECK_EVERY == 1:
            xp = step.past.X[step.ancestors]
            step.model.check_randomness(t, xp, step.x)
            step.model.check_atoms(t, xp, step.x)
        terms = additive.terms_without_xp(func, t, step.x)
        if terms is None:
            S = matrix.forward(S, partial(additive.terms, func, t))
        else:
            S = matrix.forward(S, None) + terms
        return S, matrix.info

    def _keep(self, smc: Any, now: Generation, S: Array, last: bool) -> None:
        estimate = self._additive.estimate(now.W.dot(S), now.t)
        # Before the end, twisted particles stand for no law that the user knows.
        masked = is_twisted(smc.fk) and not last
        self.summary[now.t] = estimate * np.nan if masked else estimate
        self._carried = (now, S)

    def _review(self, smc: Any, step: Step, info: Info, last: bool) -> None:
        monitor, past, now = self._monitor, step.past, step.now
        monitor.note_route(step.model.route, getattr(smc, "obstacle", None))
        monitor.record(info, step.t, step.n, last, step.is_deterministic)
        if is_twisted(smc.fk):
            monitor.follow_eves(now.A, now.W, last)
        elif (past.X.dtype.names, past.X.shape) == (now.X.dtype.names, now.X.shape):
            old, new = ((coordinates(g.X)[None], g.W[None]) for g in (past, now))
            self._drift.look(step.t, old, new, now.A[None], monitor.labels)

    def _start(self, smc: Any, X: Array) -> None:
        names = [other.summary_name for other in collectors_of(smc)]
        if names.count(self.summary_name) > 1:
            raise ValueError(
                f"Two collectors are named {self.summary_name!r}, and pf.summaries "
                "would keep only one. Give each its own, with name=..."
            )
        keep_freed_memory(smc.N)
        self._kernel = adapted(self._kernel, Facts(smc.fk))
        self._kernel.check(scheme_of(smc), X)
        self._monitor.advise(self._kernel.advice)
        self._generator = make_rng(self.rng)

    def _add_func_for(self, fk: Any) -> AddFunc:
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

    def _finish_step_of(self, smc: Any) -> None:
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
