"""Paths that ran out of ancestors, and the lagged weights that stand in for them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..base.arrays import Array, coordinates
from ..base.interfaces import Model
from ..base.sampling import Seed
from ..base.warning import warn
from ..reading.calls.additive import AddFunc, Additive
from .accuracy import weighted_quantiles
from .functions import StateFunc, values_of
from .lags import Ladder, LaggedMeans, choose_lags
from .trajectories import Trajectories

# Paths have degenerated where they use fewer particles than this, or than half their
# own number. So few leave an error of at least 0.1 posterior sd.
_FEW = 100


class LagSample(NamedTuple):
    """M particles of each time from some runs, with weights for each of K lags."""

    lags: Array  # (K,)
    states: Array  # (T, M, ...)
    previous: Array  # (T - 1, M, ...): the ancestors of all but the first time
    weights: Array  # (T, K, M), about 1 on average
    ends: list[int]  # of groups of columns that come from different runs
    shared: Array  # see `Ladder`

    def estimate(self, values: Array) -> LaggedMeans:
        """Choose the lags and find the means, for some values of its particles."""
        (T, K, _), groups = self.weights.shape, [*pairwise([0, *self.ends])]
        d = coordinates(values[0]).shape[1]
        means, variances = np.empty((len(groups), T, K, d)), np.empty((T, K, d))
        with np.errstate(all="ignore"):
            for t, row in enumerate(values):
                # About the first point, a constant has no variance at all.
                W, points = self.weights[t].astype(float), coordinates(row)
                W, gaps = W / W.sum(axis=1, keepdims=True), points - points[0]
                centre = W @ gaps
                variances[t] = (W @ gaps**2 - centre**2).clip(0)
                for g, (a, b) in enumerate(groups):
                    part = W[:, a:b] @ gaps[a:b] - W[:, a:b].sum(1)[:, None] * centre
                    means[g, t] = points[0] + centre + part * len(groups)
            within = (variances - means.var(axis=0)).clip(0)
            return choose_lags(Ladder(means, within, self.shared))


class LaggedTrajectories(Trajectories):
    """Some `whole` paths, whose figures by time come from a `sample` instead."""

    def __init__(
        self, whole: Trajectories, sample: LagSample, found: LaggedMeans
    ) -> None:
        vars(self).update(vars(whole))
        self._sample, self._rungs = sample, found.rungs
        self.lags = np.minimum(sample.lags[found.usual], len(whole))
        self.note_accuracy(found.means, found.stderr, whole.loglik_stderr)

    def __getitem__(self, key: Any) -> Array:
        by_time = isinstance(key, int | np.integer | slice)
        self._check_variety(key if by_time else slice(None))
        return super().__getitem__(key)

    def __iter__(self) -> Iterator[Array]:
        self._check_variety(slice(None))
        return super().__iter__()

    def __array__(self, dtype: DTypeLike = None, copy: bool | None = None) -> Array:
        self._check_variety(slice(None))
        return super().__array__(dtype, copy)

    def _check_variety(self, times: int | slice) -> None:
        assert self.diagnostics.distinct is not None
        M = self._states.shape[1]
        fewest = np.min(self.diagnostics.distinct[times], initial=M)
        if fewest < min(_FEW, M / 2):
            warn(
                "degenerate paths",
                f"The {M} whole paths have degenerated: they rest on as few as "
                f"{fewest} of the particles. Each is a valid draw, but they are nearly "
                "copies. Use means, quantiles, apply and additive, which weigh over a "
                "lag.",
            )

    def _quantiles(self, t: int, points: Array, q: Array) -> Array:
        W, columns = self._sample.weights[t], coordinates(self._sample.states[t]).T
        found = map(weighted_quantiles, W[self._rungs[t]], columns, [q] * len(columns))
        return np.stack(list(found), axis=-1)

    def apply(self, func: StateFunc) -> "LaggedTrajectories":
        """See `Trajectories.apply`. Each coordinate of the values gets its own lag."""
        self._require_no_slip(func, "func")
        sample, M = self._sample, self._states.shape[1]
        later = [*sample.previous, sample.states[0, :0]]
        rows = map(np.concatenate, zip(self._states, sample.states, later))
        values, end = values_of(func, rows, 0), M + sample.states.shape[1]
        states = np.stack([row[M:end] for row in values])
        previous = np.array([row[end:] for row in values[:-1]], states.dtype)
        sample = sample._replace(states=states, previous=previous)
        whole = self._of_values(np.stack([row[:M] for row in values]))
        return LaggedTrajectories(whole, sample, sample.estimate(states))

    def additive(self, add_func: AddFunc) -> Any:
        """See `Trajectories.additive`. Each entry of the terms gets its own lag."""
        self._require_no_slip(add_func, "add_func")
        additive, sample = Additive(), self._sample
        terms = []
        for t, x in enumerate(sample.states):
            xp = sample.previous[t - 1].copy() if t else None
            terms.append(additive.terms(add_func, t, xp, x.copy()).copy())
        means = sample.estimate(np.array(terms)).means
        return sum(additive.estimate(mean, t) for t, mean in enumerate(means))

    def observations(
        self, ssm: Model | None = None, *, rng: Seed = None
    ) -> Trajectories:
        """See `Trajectories.observations`. They are drawn along the whole paths."""
        self._check_variety(slice(None))
        return super().observations(ssm, rng=rng)
