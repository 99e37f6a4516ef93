"""`particles.SMC`, run in compiled blocks where the model can be traced."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import particles
from particles import resampling as rs
from particles import smoothing, utils

from ..base.arrays import Array, plain, take
from ..base.checks import count, require_memory
from ..base.compiling import keep_freed_memory
from ..base.turns import turn
from ..base.warning import warn
from ..reading.calls.forward import collectors_of
from ..reading.data.series import series_of, time_index_of
from ..reading.data.taken import require_kept
from ..reading.facts.changes import note_model
from .block import stored_bytes
from .collapse import LOW_ESS, is_collapse, stands_alone, warn_of_collapse
from .history import STATE, BlockHistory
from .move import Move
from .rewinding import depth_of, go_back, states_of
from .runner import run_until
from .updating import all_or_nothing, catch_up, receive, require_history
from .weights import SCHEMES, normalise, resample

# What a step changes before it is recorded.
_MOVED = "X", "Xp", "A", "wgts", "aux", "rs_flag", "partners", "_failed"


class SMC(particles.SMC):
    """A drop-in `particles.SMC` that is quicker.

    With one of our Feynman-Kac classes and a model that can be traced, `run` has no
    Python in a step. From one seed, the results are those of `particles.SMC`, up to
    rounding. Every collector and smoother works with either class.

    Parameters
    ----------
    fk : particles.FeynmanKac
    N : int
    **options
        Those of `particles.SMC`.

    Attributes
    ----------
    obstacle : str or None
        After `run`: why its steps, or a part of each, were made in Python; or else
        a line of the model that had to run once for each time before they began.
    """

    X: Array
    t: int
    hist: Any
    obstacle: str | None = None
    _failed = False
    # The fields from which the latest step began; or its time, once it is recorded.
    _step: dict[str, Any] | int | None = None
    _is_torn = False  # whether a step was recorded only in part
    _low_steps = 0
    _collapse: tuple[int, float] | None = None  # the time and the ESS of the latest
    _is_reported = True

    def __init__(self, fk: Any = None, N: int = 100, **options: Any) -> None:
        N, kept = count("N", N), options.get("store_history")
        T: Any = getattr(fk, "T", None)
        known = isinstance(T, int | np.integer)  # a series may have no fixed length
        times, d = T if kept is True and known else 0, getattr(fk, "du", 1)
        require_memory(
            float(N) * (stored_bytes(d) * times + 16 * (3 + d)),
            f"A filter of {N} particles",
            "Lower N, or keep no history and smooth online.",
        )
        keep_freed_memory()
        super().__init__(fk=fk, N=N, **options)
        self.wgts = _Weights()
        if type(self.hist) is smoothing.ParticleHistory:
            self.hist = BlockHistory(fk, self.qmc)

    @utils.timer
    def run(self) -> None:
        """Run the filter to the end of the data, and warn if it collapses."""
        self.run_quietly()
        self._report()

    def run_quietly(self, if_dead: bool = True) -> None:
        """Do the same for a caller that judges the weights. It goes on `if_dead`."""
        if self.t:
            require_kept(self)
        with turn():  # since it draws from np.random
            self._guarded(run_until, self)
            for _ in self:
                if not (if_dead or self.wgts.ESS > 0):
                    break

    def __next__(self) -> None:
        self._guarded(super().__next__)

    def _guarded(self, func: Callable[..., None], *args: Any) -> None:
        """Make some steps. After an error, undo the one that was under way."""
        if self._is_torn:
            raise RuntimeError(
                f"The step to t={self.t} was interrupted while it was being recorded, "
                "so the filter cannot go on. Run a new filter."
            )
        try:
            func(*args)
        except BaseException:
            if isinstance(self._step, dict):
                self.__dict__.update(self._step)
            self._is_torn, self._step = self._is_torn or self._step == self.t, None
            raise

    @property
    def _is_collapsed(self) -> bool:
        """Whether `fk` moves and weighs at once, and keeps more than the states."""
        return hasattr(self.fk, "take_step")

    def _begin_step(self) -> None:
        self._step = {name: vars(self)[name] for name in _MOVED if name in vars(self)}

    def generate_particles(self) -> None:
        """Draw the initial states."""
        self._begin_step()
        if not self._is_collapsed:
            super().generate_particles()

    def setup_auxiliary_weights(self) -> None:
        """Begin a later step."""
        self._begin_step()
        super().setup_auxiliary_weights()

    def begin_recording(self) -> None:
        """Note that the history and the collectors are about to get the step."""
        self._step = self.t

    def note_weights(self, ESS: Array, is_alone: Array) -> None:
        """Look for a collapse in the steps from the current one."""
        low = (ESS < LOW_ESS).nonzero()[0]
        if not len(low):
            return
        counts = self._low_steps + np.arange(1, len(low) + 1)
        self._low_steps += len(low)
        bad = low[is_collapse(self.N, is_alone[low], counts, self.t + low)]
        if self._is_reported and len(bad):
            self._collapse = self.t + int(bad[0]), float(ESS[bad[0]])
            self._is_reported = False

    def _report(self) -> None:
        """Warn of a new collapse, unless a collector of ours watches for that."""
        is_new, self._is_reported = not self._is_reported, True
        if is_new and not any(hasattr(c, "kernel_class") for c in collectors_of(self)):
            self.warn_if_collapsed()

    def warn_if_collapsed(self) -> None:
        """Warn of the latest collapse, if there has been one."""
        if self._collapse:
            warn_of_collapse(time_index_of(self.fk), *self._collapse, self.N)

    def update(self, rows: Any, inputs: Any = None) -> None:
        """Take new, late or corrected rows of the data, and run on to their end.

        A row that changes a stored time sends the filter and our collectors back there,
        and they run forward again. After any error, all is as it was.

        Parameters
        ----------
        rows : one row, or several in any form that `Bootstrap` takes
            Those with times go to their places on the data's clock. If the data have
            no times, an index named "t" holds the model's. Others are appended.
        inputs : dict, optional
            ``inputs[name]`` has the further rows of the model's attribute of that name,
            which is replaced by a longer array. They go to their dates, or else with
            the `rows`.
        """
        with all_or_nothing() as undo:
            first = receive(self, rows, inputs, undo)
            require_history(self, first)
            go_back(self, first, undo)
            if self._collapse and self._collapse[0] >= self.t:
                self._collapse = None  # that step is made again
            self._guarded(catch_up, self, self.fk.T)
        self._report()

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self.hist, BlockHistory):
            self.hist.unpack()
        # A copy of the feed would not share its room with the copy of the data.
        return {name: value for name, value in vars(self).items() if name != "_feed"}

    def compute_summaries(self) -> None:
        """Store the step, and show it to the collectors."""
        self.begin_recording()
        if (ESS := self.wgts.ESS) < LOW_ESS:
            is_alone = stands_alone(self.wgts.lw, ESS)
            self.note_weights(np.array([ESS]), np.array([is_alone]))
        try:
            super().compute_summaries()
        finally:  # our collectors finish the step before they raise
            if depth_of(self):
                state: Any = tuple(map(vars(self).get, STATE))
                states_of(self).append(state)

    def next_move(self) -> Move:
        """Return what `resample_move` and `reweight_particles` do after resampling."""
        return Move(self.fk.ssm, series_of(self.fk), self.fk.guide, None)

    def reset_weights(self) -> None:
        """Reset the weights after resampling."""
        if self.fk.isAPF:
            super().reset_weights()
        else:
            self.wgts = _Weights()

    def reweight_particles(self) -> None:
        """Weight the particles."""
        note_model(self)
        if self._is_collapsed:
            self.add_weights(self.fk.take_step(self))
        else:
            self.add_weights(self.fk.logG(self.t, self.Xp, self.X))

    def resample_move(self) -> None:
        """Resample if it is time to, and move."""
        self.resample_if_due()
        if not self._is_collapsed:
            self.X = self.fk.M(self.t, self.Xp)

    def add_weights(self, logG: Array) -> None:
        """Multiply the weights by the potentials, and warn if none is left."""
        self.wgts = self.wgts.add(logG)
        if self._is_collapsed:  # so that histories and late rows carry them too
            self.wgts.rows = self.__dict__.pop("rows")
        if not (self.wgts.ESS > 0 or self._failed):
            self._failed = True
            warn(
                "dead filter",
                f"At t={self.t} the filter's weights all became zero or NaN, so its "
                "results from then on are void. Check the data and PY at that time, or "
                "raise N. For missing values, filter with pb.Bootstrap.",
            )

    def resample_if_due(self) -> None:
        """Choose the ancestors of the next move."""
        if not self.fk.time_to_resample(self):
            self.take_ancestors(None)
        elif self.resampling in SCHEMES and self.aux.ESS > 0:
            self.take_ancestors(resample(self.resampling, self.aux.W, self.N))
        else:
            self.take_ancestors(rs.resampling(self.resampling, self.aux.W, M=self.N))

    def take_ancestors(self, A: Array | None) -> None:
        """Resample by the ancestors `A`; with None, each particle keeps its place."""
        self.rs_flag = A is not None
        if A is None:
            self.A, self.Xp = np.arange(self.N), self.X
            return
        is_array = type(self.X) is np.ndarray  # those of SMC samplers are not
        self.A, self.Xp = A, take(self.X, A) if is_array else self.X[A]
        self.reset_weights()


class _Weights(rs.Weights):
    def __init__(self, lw: Any = None) -> None:
        usual = isinstance(lw, np.ndarray) and lw.ndim == 1 and lw.dtype == np.float64
        if usual and lw.flags.carray:
            self.lw, self.W = lw, np.empty(len(lw))
            self.log_mean, self.ESS = normalise(lw, self.W)
        else:
            super().__init__(lw)

    @cached_property
    def W(self) -> Array:
        """The normalised weights, which compiled steps do not store."""
        if self.lw is None:
            raise AttributeError("There are no weights yet.")
        return _Weights(plain(self.lw)).W
