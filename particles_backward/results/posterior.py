"""The results of offline smoothing: trajectories, and marginal weights."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured
from numpy.typing import ArrayLike

from ..base.arrays import Array, coordinates
from ..base.checks import optional, warn
from ..reading.data import read_data
from . import plotting
from .additive import AddFunc, Additive
from .diagnostics import Diagnostics
from .tables import Table, gap_after, label, shown_rows

# Coordinates in the table that a notebook shows. `to_pandas` has them all.
_COLUMNS = 4


class Posterior(ABC):
    """The smoothing law of the state at each time."""

    _data: Any = None  # the observations, for plots
    _stem = "x"

    def __init__(self, states: Any, diagnostics: Diagnostics, data: Any = None) -> None:
        self._states, self.diagnostics, self._data = states, diagnostics, data
        self.time_index = diagnostics.time_index

    def __len__(self) -> int:
        return len(self._states)

    @abstractmethod
    def _mean(self, t: int, points: Array) -> Array: ...

    @abstractmethod
    def _quantiles(self, t: int, points: Array, q: Array) -> Array: ...

    def _all_means(self) -> Array:
        return np.array(
            [self._mean(t, coordinates(X)) for t, X in enumerate(self._states)]
        )

    def _all_quantiles(self, q: ArrayLike) -> Array:
        q = np.asarray(q, dtype=float)
        if q.ndim > 1 or not np.all((q >= 0) & (q <= 1)):
            raise ValueError(f"q must be one or more numbers from 0 to 1, not {q}.")
        rows = [
            self._quantiles(t, coordinates(X), q) for t, X in enumerate(self._states)
        ]
        return np.stack(rows, axis=-2)

    def _as_states(self, flat: Array) -> Array:
        X = self._states[0]
        if X.dtype.names:
            return unstructured_to_structured(flat, _floating(X.dtype))
        return flat.reshape(flat.shape[:-1] + X.shape[1:])

    def _names(self) -> list[str]:
        X = self._states[0]
        return _names(self._stem, np.dtype((X.dtype, X.shape[1:])))

    def means(self) -> Array:
        """Return the smoothed means: (T,), (T, d), or T records of floats."""
        return self._as_states(self._all_means())

    def quantiles(self, q: ArrayLike) -> Array:
        """Return smoothed quantiles, shaped like `means`.

        As in `numpy.quantile`, a sequence `q` adds a first axis.
        """
        return self._as_states(self._all_quantiles(q))

    def to_pandas(self, q: ArrayLike = (0.025, 0.5, 0.975)) -> Any:
        """Return a DataFrame of means and the quantiles `q`, by time.

        If the state has several coordinates, they are the first level of the columns.
        """
        pandas = optional("pandas", "to_pandas")
        q = np.atleast_1d(q)
        labels = ["mean", *(f"{100 * level:g}%" for level in q)]
        table = np.dstack([self._all_means(), *self._all_quantiles(q)])
        names = self._names()
        columns = pandas.MultiIndex.from_product([names, labels])
        return pandas.DataFrame(
            table.reshape(len(self), -1),
            index=self.time_index,
            columns=columns if len(names) > 1 else labels,
        )

    def _repr_html_(self) -> str:
        return self._table(repr(self)).html()

    def _table(self, title: str) -> Table:
        names, times = self._names()[:_COLUMNS], shown_rows(len(self))
        rows, q = [], np.array([0.025, 0.975])
        for t in times:
            points = coordinates(self._states[t])
            figures = np.vstack([self._mean(t, points), self._quantiles(t, points, q)])
            rows.append([label(self.time_index, t), *figures.T[: len(names)].ravel()])
        header = [
            f"{name} {part}" for name in names for part in ("mean", "2.5%", "97.5%")
        ]
        return Table(title, ["", *header], rows, gap_after(len(self)))

    def _component(self, component: int | str) -> int:
        names = self._names()
        if component not in names and component not in range(len(names)):
            raise ValueError(
                f"component must be below {len(names)} or among {names}, "
                f"not {component!r}."
            )
        return names.index(component) if isinstance(component, str) else component

    def _plot(
        self,
        ax: Any,
        component: Any,
        level: float,
        npaths: int,
        observations: Any,
        style: Any,
    ) -> Any:
        names = self._names()
        several = isinstance(component, list | tuple | range | None)
        wanted = component if several else [component]
        chosen = [self._component(k) for k in (names if wanted is None else wanted)]
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
        seen = None if observations is False else self._observed(observations)
        means = self._all_means()
        bands = self._all_quantiles([(1 - level) / 2, (1 + level) / 2])
        paths = np.array([coordinates(X)[:npaths] for X in self._states])
        panels = (
            plotting.get_panels(ax, len(chosen)) if several else [plotting.get_axes(ax)]
        )
        for panel, k in zip(panels, chosen):
            time = plotting.time_axis(panel, self.time_index, len(self))
            plotting.draw_band(
                panel, time, means[:, k], bands[..., k], paths[..., k], **style
            )
            panel.set_ylabel(names[k])
            if seen is not None and seen.shape[1] == len(names):
                plotting.draw_points(panel, time, seen[:, k])
            elif seen is not None and panel is panels[0]:
                plotting.draw_points(panel, time, seen)
        for panel in panels[:-1]:
            panel.set_xlabel("")
        return panels if several else panels[0]

    def _observed(self, observations: Any) -> Array:
        data = self._data if observations is True else observations
        if data is None or len(data) != len(self):
            raise ValueError(
                f"Pass the {len(self)} observations to draw: observations=y."
            )
        return coordinates(read_data(data))


def _floating(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.names:
        return np.dtype([(name, _floating(dtype[name])) for name in dtype.names])
    return np.dtype((_floating(dtype.base), dtype.shape) if dtype.shape else float)


def _names(stem: str, dtype: np.dtype[Any]) -> list[str]:
    if dtype.names:
        return [leaf for name in dtype.names for leaf in _names(name, dtype[name])]
    return [f"{stem}{list(k)}" if k else stem for k in np.ndindex(dtype.shape)]


class Trajectories(Posterior):
    """M draws of the whole path. It stands in for the list that `particles` returns.

    ``paths[t]`` holds the M states at time t, and ``np.asarray(paths)`` has shape
    (T, M) or (T, M, d).

    Attributes
    ----------
    indices : (T, M) int array or None
        ``paths[t]`` is ``pf.hist.X[t][indices[t]]``, if they come from one filter.
    diagnostics : Diagnostics
    time_index : pandas.Index or None
        The data's index. ``paths[t]`` always counts from 0.
    loglik : float or None
        From `smooth_series`: the estimate of the log-likelihood.
    method : str or None
        From `smooth_series`: the filter and the kernel that it chose.
    """

    loglik: float | None = None
    method: str | None = None
    _source: Any = None  # from smooth_series: the model and its data, for a forecast

    def __init__(
        self, states: Array, indices: Any, diagnostics: Diagnostics, data: Any = None
    ) -> None:
        super().__init__(states, diagnostics, data)
        self.indices = indices

    def __getitem__(self, key: Any) -> Array:
        return self._states[key]

    def __iter__(self) -> Iterator[Array]:
        return iter(self._states)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self._states.astype(dtype or self._states.dtype, copy=bool(copy))

    def __repr__(self) -> str:
        method = f", by {self.method}" if self.method else ""
        return "Trajectories(T={}, M={}{})".format(*self._states.shape[:2], method)

    def _mean(self, t: int, points: Array) -> Array:
        return points.mean(axis=0)

    def _quantiles(self, t: int, points: Array, q: Array) -> Array:
        whole = self._states.dtype.kind in "iub"  # then a quantile is one of the states
        return np.quantile(
            points, q, axis=0, method="inverted_cdf" if whole else "linear"
        )

    def additive(self, add_func: AddFunc) -> Any:
        """Return the mean over paths of ``sum_t add_func(t, x[t-1], x[t])``.

        It estimates what a collector's last entry does. ``xp`` is None at t=0.
        """
        additive, total, start = Additive(), 0.0, self.diagnostics.start
        for k, x in enumerate(self._states):
            if start and not k:  # its previous state has left the rolling history
                terms = additive.terms_without_xp(add_func, start, x)
            else:
                xp = self._states[k - 1].copy() if k else None
                terms = additive.terms(add_func, start + k, xp, x.copy())
            if terms is None:
                warn(
                    f"The sum starts at t={start + 1}, since the term of t={start} "
                    "needs a state from before the rolling history."
                )
            else:
                total += additive.estimate(terms.mean(axis=0), start + k)
        return total

    def plot(
        self,
        ax: Any = None,
        component: Any = 0,
        level: float = 0.95,
        npaths: int = 5,
        *,
        observations: Any = False,
        **style: Any,
    ) -> Any:
        """Draw the mean, a credible band and a few paths, and return the axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
        component : int, str, a list of them, or None for all
            The coordinate, or the field of a structured state. Several get a panel
            each, and `ax` is then a sequence.
        level : float
            The probability that the band covers at each time.
        npaths : int
            The number of paths to draw.
        observations : bool or data
            Whether to draw the data as points, or else the values to draw. They go in
            the first panel, or one column in each if there is one for each coordinate.
        **style
            Passed to ``Axes.plot`` for the mean.
        """
        if npaths < 0 or npaths != int(npaths):
            raise ValueError(
                f"npaths must be a whole number, 0 or more, not {npaths!r}."
            )
        return self._plot(ax, component, level, int(npaths), observations, style)


class Marginals(Posterior):
    """The filter's particles at each time, reweighted by all the data.

    Attributes
    ----------
    X : list of T arrays
        The particles. Those of weight zero are replaced by living ones.
    W : (T, N) array
        Their smoothing weights.
    diagnostics : Diagnostics
    time_index : pandas.Index or None
    """

    def __init__(
        self, X: list[Array], W: Array, diagnostics: Diagnostics, data: Any = None
    ) -> None:
        super().__init__(X, diagnostics, data)
        self.X, self.W = X, W

    def __repr__(self) -> str:
        return "Marginals(T={}, N={})".format(*self.W.shape)

    def _mean(self, t: int, points: Array) -> Array:
        return self.W[t] @ points

    def _quantiles(self, t: int, points: Array, q: Array) -> Array:
        # particles.resampling.wquantiles would interpolate between discrete states.
        W, points = self.W[t][self.W[t] > 0], points[self.W[t] > 0]
        columns = []
        for column in points.T:
            order = np.argsort(column)
            cumulative = np.cumsum(W[order])
            columns.append(
                column[order[np.searchsorted(cumulative, q * cumulative[-1])]]
            )
        return np.stack(columns, axis=-1)

    def plot(
        self,
        ax: Any = None,
        component: Any = 0,
        level: float = 0.95,
        *,
        observations: Any = False,
        **style: Any,
    ) -> Any:
        """Draw the mean and a credible band, as `Trajectories.plot` does."""
        return self._plot(ax, component, level, 0, observations, style)
