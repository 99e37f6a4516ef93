"""Figures and tables, from the finished runs."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from benchmarks.tools import row, table

from .runs import FILTERS, MEETING_STEPS

KERNELS = ("genealogy", "pure", "hybrid", "mcmc")
GROWTH = ("slope, T/300 to T/10", "slope, T/10 to T", "squared IQR at T")


def report(results, folder):
    for draw in online, offline, tails, predators, meeting:
        print(f"\n## {draw.__name__}")
        figure = Figure(figsize=(11, 3.8), layout="constrained")
        draw(results, figure)
        figure.savefig(folder / f"{draw.__name__}.png", dpi=90)


def squared_iqr(estimates):
    return stats.iqr(estimates, axis=0, nan_policy="omit") ** 2


def draw_growth(ax, estimates, label, **style):
    """Draw the squared IQR against t. Return its early and late slopes, and its end."""
    T = estimates.shape[1]
    t = np.unique(np.geomspace(1, T, 60).round().astype(int))
    spread = squared_iqr(estimates[:, t - 1])
    ax.loglog(t, spread, label=label, linewidth=1.2, **style)
    ax.set(xlabel="t", ylabel="squared interquartile range")
    ax.grid(alpha=0.3)
    parts = (t >= T / 300) & (t <= T / 10), t >= T / 10
    slopes = (np.polyfit(np.log(t[p]), np.log(spread[p]), 1)[0] for p in parts)
    return *slopes, spread[-1]


def draw_errors(ax, results, mode):
    table("filter", "kernel", *GROWTH)
    for name, dashes in zip(FILTERS, ("-", "--")):
        for k, kernel in enumerate(KERNELS):
            estimates = results[f"{mode}-{name}-0.5"][kernel]
            label = kernel if dashes == "-" else None
            row(
                name,
                kernel,
                *draw_growth(ax, estimates, label, color=f"C{k}", ls=dashes),
            )
    ax.legend(fontsize="small")
    ax.set_title("bootstrap (solid) and guided (dashed)")


def draw_costs(ax, jobs, title):
    """Box-plot the evaluations. A triangle marks a capped run's lower bound."""
    table(title, "kernel", "median", "min", "max", "capped runs")
    labels = []
    for name, runs in jobs.items():
        for kernel in KERNELS[1:]:
            if (cost := runs.get(f"{kernel} cost")) is not None:
                capped, place = runs["capped"] & (kernel == "pure"), len(labels)
                ax.boxplot(cost, positions=[place], widths=0.6, flierprops={"ms": 3})
                ax.plot([place] * capped.sum(), cost[capped], "^", color="C3")
                labels.append(f"{kernel}\n{name}")
                row(name, kernel, np.median(cost), cost.min(), cost.max(), capped.sum())
    ax.set_xticks(range(len(labels)), labels, fontsize=6.5)
    ax.set(yscale="log", ylabel="evaluations a particle and step", title=title)


def online(results, figure):
    errors, *costs = figure.subplots(1, 3)
    draw_errors(errors, results, "online")
    for ax, model in zip(costs, ("0.5", "2")):
        jobs = {name: results[f"online-{name}-{model}"] for name in FILTERS}
        draw_costs(ax, jobs, f"observation variance {model}")


def offline(results, figure):
    errors, costs = figure.subplots(1, 2)
    draw_errors(errors, results, "offline")
    draw_costs(
        costs, {name: results[f"offline-{name}-0.5"] for name in FILTERS}, "cost"
    )


def tails(results, figure):
    jobs = {f"sigma_y={sigma}": results[f"tails-{sigma}"] for sigma in (0.5, 3)}
    draw_costs(figure.subplots(), jobs, "cost of the step to t=0")


def predators(results, figure):
    runs, names = results["predators"], ("genealogy", "ITRC")
    boxes, growth = figure.subplots(1, 2)
    boxes.boxplot([runs[name][:, -1] for name in names])
    boxes.set_xticks([1, 2], names)
    boxes.set_ylabel("estimate at T")
    table("smoother", *GROWTH, "mean", "variance")
    for name in names:
        last = runs[name][:, -1]
        row(name, *draw_growth(growth, runs[name], name), last.mean(), last.var(ddof=1))
    growth.legend()
    table(
        "meeting rate",
        "time ratio",
        "least ESS / N",
        "lower quartile",
        "upper quartile",
    )
    figures = runs["meeting rate"].mean(), np.median(runs["time ratio"])
    row(*figures, *runs["ESS quartiles"].mean(axis=0))


def meeting(results, figure):
    ax, levy = figure.subplots(), stats.levy(scale=1.5**2 / 4)
    edges = np.linspace(0, 5, 51)
    table("step", "largest gap to the Lévy distribution function")
    for h in MEETING_STEPS:
        times = np.sort(results["meeting"][str(h)].ravel())
        met = np.searchsorted(times, edges + h / 2) / len(times)
        ax.stairs(np.diff(met) / np.diff(edges), edges, label=f"step {h}")
        row(h, np.abs(met - levy.cdf(edges)).max())
    time = np.linspace(0.01, 5, 500)
    ax.plot(time, levy.pdf(time), "k", linewidth=1, label="Lévy")
    ax.set(xlabel="meeting time", ylabel="density")
    ax.legend()
