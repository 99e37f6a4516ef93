"""The profile likelihood of one parameter."""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.interfaces import Axes, DataFrame
from .display import plotting
from .display.tables import Table, data_frame
from .result import Result

# A plot reaches so many times as far down as the cutoff.
_DEPTH = 2.5


class Curve(NamedTuple):
    """A smooth curve through the points. Its interval is where it is over `cutoff`."""

    values: Array
    loglik: Array
    cutoff: float


class Profile(Result):
    """The outcome of ``fit.profile(name)``. It prints as a table.

    Attributes
    ----------
    name : str
    level : float
    estimate : float
        Where the curve is highest.
    interval : (float, float)
        It is widened for the Monte Carlo error. An end is the parameter's bound, which
        may be infinite, if the curve does not fall far enough before it.
    values, loglik, mc_stderr : (n,) array
        The values that the parameter was held at, the highest log-likelihood at each,
        and its Monte Carlo error.
    converged : bool
        Whether the other parameters reached a maximum at every value that matters.
    """

    def __init__(
        self,
        name: str,
        level: float,
        columns: dict[str, Array],
        curve: Curve,
        interval: tuple[float, float],
        converged: bool,
    ) -> None:
        self.name, self.level, self.interval = name, level, interval
        self.values, self.loglik, self.mc_stderr = list(columns.values())[:3]
        self.estimate = float(curve.values[curve.loglik.argmax()])
        self.converged, self._columns, self._curve = converged, columns, curve

    def _table(self) -> Table:
        state = "" if self.converged else ", NOT converged"
        top = self._curve.loglik.max()
        drops = top - self.loglik
        rows = [
            [f"{value:.4g}", round(drop, 2) + 0.0, round(error, 2)]
            for value, drop, error in zip(self.values, drops, self.mc_stderr)
        ]
        low, high = self.interval
        notes = [
            f"estimate {self.estimate:.4g}, log-likelihood {top:.2f}",
            f"{100 * self.level:g}% interval from {low:.4g} to {high:.4g}",
        ]
        title = f"Profile likelihood of {self.name}{state}"
        return Table(title, [self.name, "below top", "mc_stderr"], rows, notes=notes)

    def to_pandas(self) -> DataFrame:
        """Return a row for each value, with the other parameters' estimates there."""
        return data_frame(self._columns).set_index(self.name)

    def plot(self, ax: Axes = None, **style: Any) -> Axes:
        """Draw the points, the curve, the cutoff and the interval, and return the axes.

        Other keywords go to ``Axes.plot``.
        """
        ax, (values, loglik, cutoff) = plotting.get_axes(ax), self._curve
        color = ax.plot(values, loglik, **style)[0].get_color()
        shown = self.loglik > loglik.max() - _DEPTH * (loglik.max() - cutoff)
        points = self.values[shown], self.loglik[shown], 2 * self.mc_stderr[shown]
        ax.errorbar(*points, fmt=".", color=color)
        ax.axhline(cutoff, color="grey", linestyle=":")
        ends = np.clip(self.interval, values[0], values[-1])
        ax.axvspan(*ends, color=color, alpha=0.15, linewidth=0)
        plotting.name_axis(ax.xaxis, self.name)
        ax.set_ylabel("profile log-likelihood")
        ax.ticklabel_format(axis="y", useOffset=False)
        return ax
