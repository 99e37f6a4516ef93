"""What smoothing cost and achieved, and the warnings that follow from it."""

from array import array
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.checks import optional, warn
from ..kernels.protocol import Info, Kernel
from ..kernels.step import Generation, Step
from . import plotting

# A smoother that moves less than this, over a window, is in effect the genealogy.
_STUCK_RATE = 0.02
_WINDOW_STEPS = 50
_WINDOW_DRAWS = 250  # fewer would trip the test by chance

# A healthy filter of a few hundred particles has the odd step with an effective sample
# size below 3. That is a collapse if the filter is large, if it happens at one step in
# ten, or if the tenth best particle is far behind, as it is after an outlier.
_LOW_ESS = 3.0
_LARGE_N = 3000
_OFTEN, _SEVERAL = 0.1, 5
_FAR_BEHIND = 10.0  # in log-weight


@dataclass(repr=False, eq=False)
class Diagnostics:
    """Arrays of length T. Entry t is about the step from t to t-1, so entry 0 is 0.

    Attributes
    ----------
    evaluations : array
        Candidate ancestors whose density was evaluated, per particle (online) or per
        trajectory (offline).
    move_rate : array
        The share of draws that left the filter's ancestor.
    fallback_rate : array or None
        The share of draws that rejection left to the direct method.
    meeting_rate : array or None
        The share of coupled pairs that met, starting from distinct states.
    distinct : int array or None
        Offline: the number of particles that the trajectories use at each time.
    time_index : pandas.Index or None
    """

    evaluations: Array
    move_rate: Array
    fallback_rate: Array | None = None
    meeting_rate: Array | None = None
    distinct: Array | None = None
    time_index: Any = None

    def _series(self) -> dict[str, Array]:
        return {
            name: values
            for name, values in vars(self).items()
            if name != "time_index" and values is not None
        }

    def __repr__(self) -> str:
        title = f"Diagnostics, T={len(self.evaluations)}"
        lines = [f"{title:<22}{'mean':>9}{'min':>9}{'max':>9}"]
        for name, values in self._series().items():
            shown = values if name == "distinct" else values[1:]
            if len(shown):
                figures = (shown.mean(), shown.min(), shown.max())
                cells = (f"{v:9.0f}" if v >= 100 else f"{v:9.3g}" for v in figures)
                lines.append(f"  {name:<20}" + "".join(cells))
        return "\n".join(lines)

    def to_pandas(self) -> Any:
        """Return a DataFrame with one column for each array."""
        pandas = optional("pandas", "to_pandas")
        return pandas.DataFrame(self._series(), index=self.time_index)

    def plot(self, ax: Any = None, **style: Any) -> Array:
        """Draw each array over time.

        Parameters
        ----------
        ax : sequence of matplotlib axes, optional
            One for each array that is not None.
        **style
            Passed to ``Axes.plot``.

        Returns
        -------
        array of matplotlib axes
        """
        series = self._series()
        panels = plotting.get_panels(ax, len(series))
        for panel, (name, values) in zip(panels, series.items()):
            time = plotting.time_axis(panel, self.time_index, len(values))
            first = 0 if name == "distinct" else 1
            panel.plot(time[first:], values[first:], **{"linewidth": 1, **style})
            panel.set_ylabel(name.replace("_", " "))
            panel.update_datalim([(panel.dataLim.x0, 0.0)], updatex=False)
            panel.autoscale_view()
        for panel in panels[:-1]:
            panel.set_xlabel("")
        return panels


class Monitor:
    """Keeps the record of one run of a kernel, and warns once of each poor sign."""

    def __init__(self, kernel: Kernel) -> None:
        self._advice = kernel.advice
        self._shown = ("evaluations", "move_rate", *kernel.reports)
        self._records = array("d")  # the fields of each step's Info, end to end
        self._steps = 0
        self._collapsed, self._low_steps = False, 0

    def look_at(self, generation: Generation) -> None:
        """Warn if the filter has collapsed."""
        if generation.ESS >= _LOW_ESS or self._collapsed:
            return
        self._low_steps += 1
        N = len(generation.W)
        if (
            not _LOW_ESS < N < _LARGE_N
            or self._low_steps >= max(_SEVERAL, _OFTEN * self._steps)
            or np.ptp(np.sort(generation.lw)[-10:]) > _FAR_BEHIND
        ):
            self._collapsed = True
            warn(
                f"At t={generation.t} the filter collapsed: its effective sample size "
                f"is {generation.ESS:.1f} of {N} particles. No smoother can recover "
                "what it missed. Raise N, use a guided filter, or check that "
                "observation for an outlier."
            )

    def record(self, step: Step, info: Info, last: bool) -> None:
        """Note a step, and warn if the latest ones hardly left the genealogy."""
        self._records.extend(info)
        self._steps += 1
        if self._advice and (last or self._steps % _WINDOW_STEPS == 0):
            window = max(_WINDOW_STEPS, -(-_WINDOW_DRAWS // step.n))
            recent = _columns(self._records[-window * len(info) :])["move_rate"]
            rate = recent.mean()
            if rate < _STUCK_RATE and len(recent) * step.n >= _WINDOW_DRAWS:
                advice, self._advice = self._advice, None
                warn(
                    f"Around t={step.t}, only {rate:.1%} of backward draws left the "
                    "filter's ancestor, so the result degenerates as the genealogy "
                    f"does. {advice}"
                )

    def diagnostics(self, time_index: Any, backward: bool = False) -> Diagnostics:
        """Return the record in time order; say if the steps ran `backward`."""
        columns = _columns(self._records)
        arrays = {
            name: np.append(0.0, columns[name][:: -1 if backward else 1])
            for name in self._shown
        }
        return Diagnostics(**arrays, time_index=time_index)


def _columns(records: Any) -> dict[str, Array]:
    return dict(zip(Info._fields, np.array(records).reshape(-1, len(Info._fields)).T))
