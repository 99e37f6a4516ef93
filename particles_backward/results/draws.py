"""Draws of parameters from several chains, with some of their paths."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..base import legacy
from ..base.arrays import Array
from ..base.checks import optional
from ..base.interfaces import Axes, DataFrame, Model
from ..reading.calls.chained import ChainedSeries
from ..reading.data.panel import Panel, lengths_of, read_units, with_inputs
from ..reading.data.series import Series
from . import convergence
from .display import plotting
from .display.tables import Table, data_frame
from .report import Diagnostics
from .result import Result
from .trajectories import Trajectories
from .units import PanelPaths

# At most this many paths are kept, and this many states in all.
_MAX_PATHS, _MAX_STATES = 1000, 5 * 10**6

# Beyond these, an interval may be well off.
_POOR_RHAT, _POOR_ESS = 1.05, 100

_HEADER = ("mean", "sd", "2.5%", "50%", "97.5%", "ess", "rhat")


class Draws(Result):
    """Draws from a posterior, after the warm-up. They print as a table.

    Attributes
    ----------
    theta : dict
        An array of shape (chains, draws, ...) for each parameter.
    paths : Trajectories
        The states of every `thin`-th draw, so with the parameters' uncertainty in them.
        For a panel, a mapping with those of each unit.
    thin : int
    logliks : (chains, draws) array
        The filter's estimates.
    rhat, ess : dict
        Split R-hat, which should be near 1, and the effective number of draws.
    N : list of int
        The number of particles that each chain chose.
    """

    def __init__(self, space: Any, series: Any, chains: int) -> None:
        self._space, self.series = space, series
        self.time_index = None if isinstance(series, Panel) else series.index
        self._u = np.empty((chains, 0, len(space.labels)))
        self.logliks, self.thin = np.empty((chains, 0)), 1
        self.N: list[int] = []
        self._paths: dict[int, list[Array]] = {}  # by draw, one for each chain

    def __setstate__(self, state: dict[str, Any]) -> None:
        legacy.restore(self, state)
        if self.time_index is not None:  # format 2 kept it beside the series
            self.series.index = self.time_index

    def __len__(self) -> int:
        return self._u.shape[1]

    def _thin_for(self, draws: int) -> int:
        """Return how far apart the paths of so many draws must be, to fit in memory."""
        most = min(_MAX_PATHS, _MAX_STATES // sum(lengths_of(self.series)))
        room = most // len(self._u)
        thin = self.thin
        while draws > thin * max(room, 1):
            thin *= 2
        return thin

    def _to_keep(self, n: int) -> range:
        """Return which of the next `n` draws keep their paths."""
        thin = self._thin_for(len(self) + n)
        return range(-len(self) % thin, n, thin)

    def _append(
        self, u: Sequence[Array], logliks: Sequence[Array], paths: Sequence[list[Array]]
    ) -> None:
        """Add some draws of each chain, and the paths of those in `_to_keep`."""
        keep = self._to_keep(len(u[0]))
        new = {len(self) + k: list(each) for k, each in zip(keep, zip(*paths))}
        kept = {k: v for k, v in (self._paths | new).items() if k % keep.step == 0}
        all_u = np.hstack([self._u, u])
        all_logliks = np.hstack([self.logliks, logliks])
        # In one step, which Ctrl-C cannot cut in two.
        vars(self).update(_u=all_u, logliks=all_logliks, _paths=kept, thin=keep.step)

    def _halve(self) -> None:
        """Keep every second draw."""
        kept = {k // 2: v for k, v in self._paths.items() if k % (2 * self.thin) == 0}
        vars(self).update(_u=self._u[:, ::2], logliks=self.logliks[:, ::2], _paths=kept)

    @property
    def theta(self) -> dict[str, Array]:
        """See the class."""
        return self._space.named(self._space.natural(self._u))

    @property
    def paths(self) -> Trajectories | PanelPaths:
        """See the class."""
        if not self._paths:
            raise ValueError("There are no draws yet. Call extend.")
        states = np.stack(
            [path for each in self._paths.values() for path in each], axis=1
        )
        if not isinstance(self.series, Panel):
            return self._as_paths(states, self.series)
        units = self.series.units
        spans = ChainedSeries(units).spans
        found = {
            name: self._as_paths(states[spans[name]], units[name]) for name in units
        }
        return PanelPaths(found, self.series.by)

    def _as_paths(self, states: Array, series: Series) -> Trajectories:
        report = Diagnostics.blank(len(states), series.index)
        paths = Trajectories(states, None, report, series.part())
        points, space = self._path_points(), self._space
        paths.models = lambda: [
            with_inputs(space.model(u), series.inputs) for u in points
        ]
        return paths

    def _path_points(self) -> list[Array]:
        return [u for k in self._paths for u in self._u[:, k]]

    def _pooled(self) -> Array:
        """Return the draws of all chains as rows."""
        if not len(self):
            raise ValueError("There are no draws yet. Call extend.")
        return self._u.reshape(-1, self._u.shape[2])

    def central_model(self) -> Model:
        """Return the model of the draw that is nearest to the mean."""
        u = self._pooled()
        gaps = np.linalg.svd(u - u.mean(axis=0), full_matrices=False)[0]  # whitened
        return self._space.model(u[np.linalg.norm(gaps, axis=1).argmin()])

    def path_models(self) -> list[Model]:
        """Return the model of each of `paths`, without a panel's inputs."""
        return list(map(self._space.model, self._path_points()))

    def _each(self, measure: Callable[[Array], float]) -> Array:
        return np.array(
            [measure(a) for a in np.moveaxis(self._space.natural(self._u), 2, 0)]
        )

    @property
    def rhat(self) -> dict[str, Any]:
        """See the class."""
        return self._space.named(self._each(convergence.rhat))

    @property
    def ess(self) -> dict[str, Any]:
        """See the class."""
        return self._space.named(self._each(convergence.effective_size))

    def _unmixed(self) -> str:
        """Name the parameters whose chains disagree, or are too short."""
        rhat, ess = self._each(convergence.rhat), self._each(convergence.effective_size)
        return ", ".join(
            f"{self._space.labels[k]} (R-hat {rhat[k]:.2f}, effective sample size "
            f"{ess[k]:.0f})"
            for k in np.flatnonzero(~((rhat <= _POOR_RHAT) & (ess >= _POOR_ESS)))
        )

    def _figures(self) -> Array:
        if not len(self):
            return np.full((len(self._space.labels), len(_HEADER)), np.nan)
        theta = self._space.natural(self._u).reshape(-1, self._u.shape[2])
        quantiles = np.quantile(theta, [0.025, 0.5, 0.975], axis=0)
        mixing = (
            self._each(convergence.effective_size).round(),
            self._each(convergence.rhat),
        )
        return np.column_stack(
            [theta.mean(axis=0), theta.std(axis=0), *quantiles, *mixing]
        )

    def _table(self) -> Table:
        rows = [[name, *row] for name, row in zip(self._space.labels, self._figures())]
        chains = "1 chain" if len(self._u) == 1 else f"{len(self._u)} chains"
        title = f"Posterior from {chains} of {len(self)} draws"
        return Table(title, ["", *_HEADER], rows)

    def to_pandas(self) -> DataFrame:
        """Return the table as a DataFrame, with a row for each parameter."""
        return data_frame(self._figures(), index=self._space.labels, columns=_HEADER)

    def to_arviz(self) -> Any:
        """Return the draws and the data, in the form that ArviZ has.

        The paths are those of every `thin`-th draw, so they have a group of their own,
        ``states``. A panel's units lie end to end there, with the coordinate ``unit``.
        """
        arviz, units = optional("arviz", "to_arviz"), read_units(self.series).values()
        groups = {
            "posterior": self.theta,
            "sample_stats": {"loglik_estimate": self.logliks},
            "observed_data": {"y": np.concatenate([each.values for each in units])},
        }
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(
                **arviz.from_dict(**groups), states=self._states()
            )
        tree = arviz.from_dict(groups)
        tree["states"] = self._states()
        return tree

    def _states(self) -> Any:
        """Return an xarray Dataset, with `x` or a variable for each named field."""
        X = np.stack([np.stack(each) for each in self._paths.values()], axis=1)
        labels: dict[str, Any] = {"chain": range(len(X)), "draw": list(self._paths)}
        if isinstance(self.series, Panel):
            spans = ChainedSeries(self.series.units).spans
            rows = {name: np.r_[spans[name]] for name in self.series.units}
            X = X[:, :, np.hstack(list(rows.values()))]
            labels["unit"] = "time", [str(k) for k, own in rows.items() for _ in own]
        elif self.time_index is not None:
            labels["time"] = np.asarray(self.time_index)
        variables = {}
        for name in X.dtype.names or ["x"]:
            values = X[name] if X.dtype.names else X
            own = [f"{name}_dim_{k}" for k in range(values.ndim - 3)]
            variables[name] = ["chain", "draw", "time", *own], values
        return optional("xarray", "to_arviz").Dataset(variables, labels)

    def plot(self, ax: Axes = None, **style: Any) -> Array:
        """Draw each parameter's histogram, and beside it its chains.

        `ax` may give a row of two axes for each, which are returned. Other keywords go
        to ``Axes.plot``.
        """
        labels, theta = self._space.labels, self._space.natural(self._u)
        panels = plotting.get_panels(ax, len(labels), columns=2)
        for (left, right), name, draws in zip(panels, labels, np.moveaxis(theta, 2, 0)):
            left.hist(draws.ravel(), 40, density=True, color="0.6")
            left.set_yticks([])
            plotting.name_axis(left.xaxis, name)
            plotting.name_axis(right.yaxis, name)
            right.plot(draws.T, **{"linewidth": 0.6, "alpha": 0.8, **style})
        panels[-1, 1].set_xlabel("draw")
        return panels
