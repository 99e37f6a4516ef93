"""The record of one run of a kernel, and the warnings that follow from it."""

import functools
from array import array
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...base import legacy
from ...base.arrays import Array
from ...base.interfaces import Labels
from ...base.naming import name_span
from ...base.warning import warn
from ...filters.collapse import LOW_ESS, is_collapse, stands_alone, warn_of_collapse
from ...filters.rewinding import cut
from ...results.report import Diagnostics
from ..blocks.clouds import Clouds
from ..kernels.protocol import BackwardKernel, Info

# A smoother that moves less than this, over a window, is in effect the genealogy. At
# twice the rate it is often accurate, and the paths' coalescence tells when it is not.
_STUCK_RATE = 0.01
_WINDOW_STEPS = 50
_WINDOW_DRAWS = 250  # fewer would trip the test by chance

# Fewer leave an error of a third of a posterior standard deviation.
_FEW_EVES = 10

_NO_NOISE = (
    "A component of the state is deterministic (Dirac), so no backward kernel can do "
    "better, however many steps or particles it has. Call pb.smooth_series, whose "
    "look-ahead filter needs no backward draws."
)


#: Tells whether a component of the move to some time has no noise.
NoNoise = Callable[[int], bool]


class Monitor:
    """Keeps the record of one run of a kernel, and warns once of each poor sign."""

    #: The data's index, for naming times.
    labels: Labels | None = None
    _eves: Array | None = None
    _route: str | None = None
    _obstacle: str | None = None

    __setstate__ = legacy.restore

    def __init__(self, kernel: BackwardKernel, labels: Labels | None = None) -> None:
        self._advice, self.labels = kernel.advice, labels
        self._shown = ("evaluations", "move_rate", *kernel.reports)
        self._records = array("d")  # the fields of each step's Info, end to end
        self._steps = 0
        self._collapsed, self._low_steps = False, 0

    def look_at(self, clouds: Clouds, ESS: Array, steps: Sequence[int]) -> None:
        """Warn if the filter collapsed at any time, given the `steps` before each."""
        for k in sorted((ESS < LOW_ESS).nonzero()[0], key=steps.__getitem__):
            self.look_at_one(clouds.first + k, ESS[k], clouds.block.lw[k], steps[k])

    def look_at_one(self, t: int, ESS: float, lw: Array, steps: int) -> None:
        """Do the same for one time."""
        if ESS >= LOW_ESS or self._collapsed:
            return
        self._low_steps += 1
        if is_collapse(len(lw), stands_alone(lw, ESS), self._low_steps, steps):
            self._collapsed = True
            warn_of_collapse(self.labels, t, ESS, len(lw))

    def record(
        self, infos: Array, times: range, draws: int, last: bool, no_noise: NoNoise
    ) -> None:
        """Note the `Info` of some steps, and warn if they hardly left the genealogy."""
        self._records.frombytes(infos.tobytes())
        before, self._steps = self._steps, self._steps + len(times)
        due = before + _WINDOW_STEPS - before % _WINDOW_STEPS
        if due <= self._steps or last:
            ends = [*range(due, self._steps + 1, _WINDOW_STEPS), *[self._steps] * last]
            for steps in ends:
                self._review(steps, times[steps - before - 1], draws, no_noise)

    def cut(self, t: int, undo: ExitStack) -> None:
        """Drop the steps to time `t` and later, so that it can be undone."""
        undo.callback(vars(self).update, dict(vars(self)))
        steps = min(self._steps, max(t - 1, 0))
        cut(self._records, (self._steps - steps) * len(Info._fields), undo)
        self._steps = steps

    def _review(self, steps: int, t: int, draws: int, no_noise: NoNoise) -> None:
        if not self._advice:
            return
        window = max(_WINDOW_STEPS, -(-_WINDOW_DRAWS // draws))
        width = len(Info._fields)
        recent = self._records[
            max(steps - window, 0) * width + 1 : steps * width : width
        ]
        rate = sum(recent) / len(recent)
        if rate < _STUCK_RATE and len(recent) * draws >= _WINDOW_DRAWS:
            advice, self._advice = self._advice, None
            warn(
                "stuck draws",
                f"Around {name_span(self.labels, t, t)}, only {rate:.1%} of backward "
                "draws left the filter's ancestor, so the result degenerates as the "
                "genealogy does. " + (_NO_NOISE if no_noise(t) else advice),
            )

    def follow_eves(self, A: Array, W: Array, last: bool) -> None:
        """Warn at the `last` step if draws that stayed put lead to few particles.

        A particle's Eve is its ancestor at t=0 (Lee and Whiteley, 2018). `A` has a row
        for each step, and `W` is of the latest.
        """
        rows = A if self._eves is None else [self._eves, *A]
        self._eves = functools.reduce(np.take, rows).copy()
        if last and np.mean(self._records[1 :: len(Info._fields)]) < _STUCK_RATE:
            count = 1 / (np.bincount(self._eves, W) ** 2).sum()
            if count < _FEW_EVES:
                warn(
                    "few Eves",
                    "The look-ahead filter's paths have degenerated: at t=0 the sum "
                    f"rests on {count:.1f} of its {len(W)} particles. Raise N.",
                )

    def keep_quiet(self) -> None:
        """Warn of nothing from now on."""
        self._advice, self._collapsed = None, True

    def advise(self, advice: str | None) -> None:
        """Change what to tell a user whose draws almost never move."""
        self._advice = advice

    def note_route(self, route: str | None, obstacle: str | None) -> None:
        """Note how the model's density was last evaluated, and why not faster."""
        self._route, self._obstacle = route, obstacle

    def diagnostics(
        self, time_index: Labels | None, backward: bool = False
    ) -> Diagnostics:
        """Return the record in time order; say if the steps ran `backward`."""
        rows = np.frombuffer(self._records[:]).reshape(-1, len(Info._fields))
        columns = np.zeros((len(Info._fields), len(rows) + 1))  # no step leads to t=0
        columns[:, 1:] = rows[:: -1 if backward else 1].T
        arrays: Any = {k: columns[Info._fields.index(k)] for k in self._shown}
        return Diagnostics(
            **arrays, time_index=time_index, route=self._route, obstacle=self._obstacle
        )
