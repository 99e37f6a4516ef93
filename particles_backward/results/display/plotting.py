"""Drawing, on plain arrays. matplotlib is imported on first use."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.checks import optional
from ...base.interfaces import Axes, Labels

# A standard normal number is within this of zero 95% of the time.
_LIMIT = 1.96
_GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "zorder": 1}


def get_axes(ax: Axes) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    pyplot = optional("matplotlib.pyplot", "Plotting")
    return pyplot.subplots(figsize=(8, 3.5), layout="constrained")[1]


def get_panels(axes: Axes, n: int, columns: int = 1, height: float = 1.5) -> Array:
    """Return `n` rows of axes, given or new. A lone column shares its time axis."""
    if axes is None:
        pyplot = optional("matplotlib.pyplot", "Plotting")
        options = {"figsize": (8, 0.8 + height * n), "layout": "constrained"}
        axes = pyplot.subplots(n, columns, sharex=columns == 1, **options)[1]
    if np.size(axes) != n * columns:
        raise ValueError(
            f"This plot has {n * columns} panels: pass as many axes, or none."
        )
    return np.reshape(axes, (n, columns) if columns > 1 else n)


def get_wide_and_two(axes: Axes) -> Array:
    """Return three axes, given or new: a wide one above two others."""
    if axes is None:
        pyplot = optional("matplotlib.pyplot", "Plotting")
        options = {"figsize": (8, 5.2), "layout": "constrained"}
        axes = list(pyplot.subplot_mosaic("aa;bc", **options)[1].values())
    return get_panels(axes, 3)


def get_grid(axes: Axes, n: int, each: int) -> Array:
    """Return `each` axes for `n` units, given or new. Lone ones go side by side."""
    if axes is not None or each > 1:
        return get_panels(axes, n, each, height=1.8).reshape(n, each)
    pyplot, columns = optional("matplotlib.pyplot", "Plotting"), 1 + (n > 3) + (n > 8)
    size = max(8, 4 * columns), 0.8 + 1.8 * (rows := -(-n // columns))
    figure = pyplot.figure(figsize=size, layout="constrained")
    return np.array([[figure.add_subplot(rows, columns, k + 1)] for k in range(n)])


def as_text(name: Any) -> dict[str, Any]:
    """Return the options of a label of the user's, whose dollars start no maths."""
    return {"parse_math": False} if "$" in str(name) else {}


def name_axis(axis: Any, name: Any) -> None:
    """Label an x or a y axis."""
    axis.set_label_text(str(name), **as_text(name))


def time_axis(ax: Axes, index: Labels | None, T: int) -> Labels | Array:
    """Label the time axis, and return positions that matplotlib can place."""
    if index is not None and hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if index is not None and index.dtype.kind == "m":
        name_axis(ax.xaxis, f"{index.name or 'time'} (hours)")
        return index.values / np.timedelta64(1, "h")
    if index is None or index.dtype.kind not in "iufM":
        ax.set_xlabel("t")
        return np.arange(T)
    name = getattr(index, "name", "t")
    name_axis(ax.xaxis, "time" if name is None else name)
    if index.dtype.kind == "M":
        dates = optional("matplotlib.dates", "Plotting")
        ax.xaxis.axis_date(index.tz)
        locator = ax.xaxis.get_major_locator()
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=index.tz))
    return index


def share_time_axis(panels: Iterable[Axes]) -> None:
    """Leave the name of the time axis to the lowest of some panels."""
    for panel in list(panels)[:-1]:
        panel.set_xlabel("")


def plot_iterations(
    axes: Axes, ways: dict[str, Array], estimates: Array, style: dict[str, Any]
) -> Array:
    """Draw each of some `ways` in a panel. The first ones lead to `estimates`."""
    panels = get_panels(axes, len(ways))
    for panel, (name, values) in zip(panels, ways.items()):
        panel.plot(values, **style)
        name_axis(panel.yaxis, name)
    for panel, estimate in zip(panels, estimates):
        panel.axhline(estimate, color="grey", linestyle=":")
    panels[-1].set_xlabel("iteration")
    return panels


def draw_band(
    ax: Axes, time: Labels | Array, mean: Array, band: Array, paths: Array, **style: Any
) -> None:
    """Draw a mean, a (2, T) band and (T, k) sample paths, in one colour."""
    (line,) = ax.plot(time, mean, **{"linewidth": 1.5, "zorder": 3, **style})
    ax.fill_between(time, *band, color=line.get_color(), alpha=0.2, linewidth=0)
    if paths.size:
        ax.plot(time, paths, color=line.get_color(), alpha=0.45, linewidth=0.5)


def draw_points(ax: Axes, time: Labels | Array, values: Array) -> None:
    """Draw observations, behind any lines."""
    ax.plot(time, values, ".", color="0.25", markersize=3, zorder=1.5)


def draw_fan(
    ax: Axes, time: Labels | Array, mean: Array, edges: Array, color: str
) -> None:
    """Draw a mean within bands, whose lower and upper `edges` come in turn."""
    ax.plot(time, mean, color=color, linewidth=1.5, marker="." if len(mean) < 2 else "")
    for low, high in zip(edges[::2], edges[1::2]):
        if len(mean) < 2:
            ax.vlines(time, low, high, color=color, alpha=0.3, linewidth=4)
        ax.fill_between(time, low, high, color=color, alpha=0.2, linewidth=0)


def name_lines(ax: Axes, lines: list[object], names: list[str]) -> None:
    """Put a legend above the axes, where it hides no data."""
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    ax.legend(lines, names, ncols=len(names), frameon=False, fontsize="small", **place)


def share_legend(panels: Array, on_figure: bool) -> None:
    """Take away the legends of some panels, perhaps for one below them all."""
    lines: dict[str, object] = {}
    for legend in filter(None, [panel.get_legend() for panel in panels.flat]):
        lines |= dict(
            zip([text.get_text() for text in legend.texts], legend.get_lines())
        )
        legend.remove()
    if lines and on_figure:
        style = {"ncols": len(lines), "frameon": False, "fontsize": "small"}
        panels.flat[0].figure.legend(
            lines.values(), lines, loc="outside lower center", **style
        )


def draw_residuals(ax: Axes, time: Labels | Array, z: Array, unreliable: Array) -> None:
    """Draw residuals over time, with a cross for each that is `unreliable`."""
    ax.plot(time, z, ".-", color="C0", linewidth=0.4, markersize=4)
    if unreliable.any():
        ax.plot(time[unreliable], z[unreliable], "x", color="C3", label="unreliable")
        ax.legend(ax.lines[-1:], ["unreliable"], frameon=False, fontsize="small")


def mark_limits(ax: Axes, name: str) -> None:
    """Mark zero, and the range of 95% of standard normal numbers."""
    for level in -_LIMIT, 0, _LIMIT:
        ax.axhline(level, linestyle="--" if level else "-", **_GUIDE)
    name_axis(ax.yaxis, name)


def draw_quantiles(ax: Axes, due: Array, found: Array) -> None:
    """Draw sorted residuals against the normal quantiles that they should equal."""
    ax.plot(due, found, ".", markersize=4)
    ax.axline((0, 0), slope=1, **_GUIDE)
    ax.set(xlabel="normal quantile", ylabel="residual")


def draw_autocorrelations(ax: Axes, r: Array, errors: Array) -> None:
    """Draw those from lag 1, in the band that holds 95% of them if there is none."""
    lags = np.arange(1, len(r) + 1)
    ax.bar(lags, r, width=0.4)
    edges, half = np.append(lags, len(r) + 1) - 0.5, _LIMIT * errors
    ax.stairs(half, edges, baseline=-half, fill=True, color="0.9", zorder=0)
    ax.axhline(0, **_GUIDE)
    ax.set(xlabel="lag", ylabel="autocorrelation")
    ax.locator_params(axis="x", integer=True)
