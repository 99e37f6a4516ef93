"""The result of offline smoothing: draws of the whole path."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..base import legacy
from ..base.arrays import Array
from ..base.interfaces import Axes, DataFrame, Model
from ..base.sampling import Seed, global_stream
from ..reading.calls.additive import AddFunc, Additive
from ..reading.calls.simulation import observe_paths
from ..reading.data.series import series_of
from ..tracing import without_xp
from .accuracy import Basis, ExactLaw
from .filtered import Filtered
from .functions import StateFunc, values_of
from .report import Diagnostics
from .smoothed import Smoothed
from .viterbi import best_path


class Trajectories(Smoothed):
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
    mc_stderr, loglik_stderr : array, float or None
        From `smooth_series`: the Monte Carlo standard errors of ``means()``, whose
        shape the first has, and of ``loglik``.
    method : str or None
        From `smooth_series`: the filter and the kernel that it chose.
    lags : (d,) int array or None
        From `smooth_series`, if the paths ran out of ancestors: the later observations
        by which it weighed each coordinate, at the least. Means, quantiles, tables,
        plots, `apply` and `additive` then come from those weights.
    """

    loglik: float | None = None
    loglik_stderr: float | None = None
    method: str | None = None
    lags: Array | None = None
    _means: Array | None = None
    _stderr: Array | None = None
    _basis: Basis | None = None
    source: Any = None  # from smooth_series: the model and its data, for a forecast
    #: From smooth_series: returns the filtering laws, given the `source`.
    filterer: Callable[[Any], Filtered] | None = None
    #: Returns the model of all paths, or one for each. A pickle does not hold it.
    models: Callable[[], list[Any]] | None = None

    def __init__(
        self,
        states: Array,
        indices: Any,
        diagnostics: Diagnostics,
        data: Any = None,
        *,
        stem: str = "x",
    ) -> None:
        super().__init__(states, diagnostics, data)
        self.indices, self._stem = indices, stem

    __setstate__ = legacy.restore

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "models"}

    def note_accuracy(
        self,
        means: Array | None,
        stderr: Array | None,
        loglik: float | None,
        basis: Basis | None = None,
    ) -> None:
        """Keep the errors of pooled runs, and their `means` if they drew more paths."""
        self._means, self._stderr, self.loglik_stderr = means, stderr, loglik
        self._basis = basis

    @property
    def mc_stderr(self) -> Array | None:
        """The Monte Carlo standard errors of `means`, if runs were compared."""
        return None if self._stderr is None else self._components.shaped(self._stderr)

    def __getitem__(self, key: Any) -> Array:
        return self._states[key]

    def __iter__(self) -> Iterator[Array]:
        return iter(self._states)

    def __array__(self, dtype: DTypeLike = None, copy: bool | None = None) -> Array:
        return self._states.astype(dtype or self._states.dtype, copy=bool(copy))

    def __repr__(self) -> str:
        method = f", by {self.method}" if self.method else ""
        return "Trajectories(T={}, M={}{})".format(*self._states.shape[:2], method)

    def _mean(self, t: int, points: Array) -> Array:
        return points.mean(axis=0) if self._means is None else self._means[t]

    def _quantiles(self, t: int, points: Array, q: Array) -> Array:
        whole = self._states.dtype.kind in "iub"  # then a quantile is one of the states
        return np.quantile(
            points, q, axis=0, method="inverted_cdf" if whole else "linear"
        )

    def to_pandas(self, q: ArrayLike = (0.025, 0.5, 0.975)) -> DataFrame:
        """Return a DataFrame of means and the quantiles `q`, by time.

        If the state has several coordinates, they are the first level of the columns.
        If runs were compared, ``mc_stderr`` is the last column of each, and
        ``loglik`` and ``loglik_stderr`` are in the table's ``attrs``.
        """
        if self._stderr is None:
            return super().to_pandas(q)
        table = self._to_pandas(q, mc_stderr=self._stderr)
        table.attrs.update(loglik=self.loglik, loglik_stderr=self.loglik_stderr)
        return table

    def apply(self, func: StateFunc) -> "Trajectories":
        """Return the paths of a function of the state, with the same dates.

        Parameters
        ----------
        func : callable
            ``func(t, x)`` gets one state a row, and returns shape (n,) or (n, ...).
            It must treat each row alone.

        Returns
        -------
        Trajectories
            Where `smooth_series` compared runs, ``mc_stderr`` is that of the new
            means. Where the states are few, they are exact.

        Examples
        --------
        >>> paths.apply(lambda t, x: x == 1).means()  # the chance of regime 1
        """
        self._require_no_slip(func, "func")
        basis = self._basis
        others = [s for s in basis.samples if s is not self._states] if basis else []
        samples = [self._states, *others]
        rows = map(np.concatenate, zip(*samples))  # so that one call serves a time
        values = values_of(func, rows, self.diagnostics.start)
        ends = np.cumsum([0, *(sample.shape[1] for sample in samples)])
        images = {
            id(sample): np.stack([row[first:last] for row in values])
            for sample, first, last in zip(samples, ends, ends[1:])
        }
        paths = self._of_values(images[id(self._states)])
        if basis:
            basis = basis._replace(samples=[images[id(s)] for s in basis.samples])
            with np.errstate(all="ignore"):
                paths.note_accuracy(*basis.estimate(), self.loglik_stderr, basis)
        return paths

    def _of_values(self, values: Array) -> "Trajectories":
        """Return paths with no source, since a model cannot go on from any values."""
        paths = Trajectories(values, None, self.diagnostics, self._data, stem="f")
        paths.loglik, paths.loglik_stderr = self.loglik, self.loglik_stderr
        paths.method = self.method
        return paths

    def filtered(self) -> Filtered:
        """Return the law of each state given only the data up to its time.

        These are the estimates that could have been made in real time. They are exact
        if the states are few, or the model is linear. Otherwise new filters run until
        they agree, as those of `smooth_series` did, with its ``N``, ``tolerance`` and
        ``rng``.

        Returns
        -------
        Filtered
            With ``means``, ``mc_stderr``, ``quantiles``, ``apply``, ``to_pandas`` and
            ``plot``.
        """
        if self.filterer is None:
            raise _not_of_a_series("filtered")
        return self.filterer(self.source)

    def most_probable(self) -> "Trajectories":
        """Return the one path of highest density, given all the data.

        It is exact if the states are few, or the model is linear. Otherwise it is the
        best path through the states that were drawn, so a larger ``N`` brings it nearer
        to the mode. The transition must have a density.
        """
        if self.source is None:
            raise _not_of_a_series("most_probable")
        path, method = self._best_path()
        report = Diagnostics.blank(len(path), self.time_index)
        best = Trajectories(path[:, None], None, report, self._data)
        best.method = method
        return best

    def _best_path(self) -> tuple[Array, str]:
        is_exact = isinstance(self._basis, ExactLaw)
        states = self._basis.samples[0] if self._basis and is_exact else self._states
        path = best_path(self.source.ssm, series_of(self.source), states, not is_exact)
        return path, "Viterbi's recursion"

    def observations(
        self, ssm: Model | None = None, *, rng: Seed = None
    ) -> "Trajectories":
        """Draw what could have been seen along each path, at every time.

        Their means are fitted values, and their bands include the observations' noise.
        Both are there in gaps too.

        Parameters
        ----------
        ssm : particles.state_space_models.StateSpaceModel, optional
            The model. It is needed only for the pickled paths of an offline smoother.
        rng : as for `smooth`
        """
        ssm = getattr(self.source, "ssm", None) if ssm is None else ssm
        models = [ssm] if ssm is not None else self.models and self.models()
        if self.diagnostics.start or not models:
            raise ValueError(
                "observations needs paths of states from t=0, and their model. Pass it "
                "as ssm. Those of a forecast are its attribute observations."
            )
        with global_stream(rng):
            parts = np.split(self._states, len(models), axis=1)
            seen = np.concatenate(list(map(observe_paths, models, parts)), axis=1)
        seen = seen[..., 0] if seen.shape[2:] == (1,) else seen
        report = Diagnostics.blank(len(seen), self.time_index)
        return Trajectories(seen, None, report, self._data, stem="y")

    def additive(self, add_func: AddFunc) -> Any:
        """Return the mean over paths of ``sum_t add_func(t, x[t-1], x[t])``.

        It estimates what a collector's last entry does. ``xp`` is None at t=0.
        """
        self._require_no_slip(add_func, "add_func")
        additive, start = Additive(), self.diagnostics.start
        total: Array | float = 0.0
        for k, x in enumerate(self._states):
            if k or not start:
                xp = self._states[k - 1].copy() if k else None
                terms = additive.terms(add_func, start + k, xp, x.copy())
            elif (values := without_xp(add_func, start, x)) is not None:
                terms = additive.checked(np.asarray(values), start, len(x))
            else:
                raise ValueError(
                    f"The term of t={start} needs a state from before the rolling "
                    "history. To leave it out, have add_func return zeros at that time."
                )
            total += additive.estimate(terms.mean(axis=0), start + k)
        return total

    def plot(
        self,
        ax: Axes = None,
        component: int | str | Sequence[int | str] | None = 0,
        level: float = 0.95,
        npaths: int = 5,
        *,
        observations: Any = False,
        **style: Any,
    ) -> Axes:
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


def _not_of_a_series(method: str) -> ValueError:
    return ValueError(
        f"{method} needs the model and its data, which these paths do not hold. Call "
        "it on a new result of pb.smooth_series, before any apply."
    )
