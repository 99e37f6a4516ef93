"""A surrogate of the posterior, learnt from the values of its density, to propose from.

Values tell far more than draws do: ten of them fix a normal law in three dimensions.
A regression on them costs little to evaluate, so mixtures can be fitted to it closely.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

from ...base.arrays import Array
from .mixture import Mixture, blend, fit_mixture, moments
from .proposal import Proposal, Scale
from .regression import DensityRegression

# A value this far below the top, and so much for each parameter, is only known as low.
_DEPTH, _DEPTH_EACH = 12.0, 1.5

# Beyond this many radii, a low value tells nothing of the posterior's shape. Beyond the
# second, a point is far out on a natural scale, where it may overflow.
_FAR, _VAST = 20.0, 60.0

# The latest values that are kept, of the high ones and of the low ones.
_KEPT = 600

# Draws that a mixture is fitted to. So many of them share the largest weight.
_DRAWS, _HEAVIEST = 2000, 40

# Each round draws from the last one's mixtures, until those draws are worth this share.
_ROUNDS, _ENOUGH = 3, 0.25

# Where little is known, a regression may invent a vast peak. So most weight goes by its
# values less so many errors, and this share by the values themselves, to explore.
_CAUTION, _HOPE = 2.0, 0.25

# The wide mixtures fit the log-density over 1 + this / sqrt(p). A normal law's squared
# radius has a relative sd of sqrt(2 / p), so they lie about two such sds further out.
_FLATTENING = 2.5

# Scales are judged with about the share of wide draws that the final proposal has. EM
# starts from the last shares, and they need only be rough, so a few steps do.
_WIDE_IN_USE, _SHARING_STEPS = 0.1, 10

# No scale is given up: it has at least this share of the proposals.
_LEAST_SHARE = 0.15

#: The share of draws that come from the tails, while learning.
EXPLORING = 0.6


class _Mixtures(NamedTuple):
    """On one scale: a mixture like the posterior, and one like a flattened posterior.

    The second is there for the tails, where a chain sticks if nothing proposes them.
    """

    scale: Scale
    centre: Array
    root: Array  # of the posterior's covariance
    close: Mixture
    wide: Mixture

    def view(self, u: Array) -> Array:
        """Return the whitened coordinates of some points."""
        z = (self.scale.of(u) - self.centre) @ np.linalg.inv(self.root).T
        return z.clip(-_VAST, _VAST) if self.scale.space else z

    def refitted(self, u: Array, W: Array, flat: Array) -> "_Mixtures":
        """Return them for points with weights `W`, and `flat` weights."""
        x = self.scale.of(u)
        if self.scale.space:
            near = np.abs(self.view(u)).max(axis=1) < _VAST
            if not W[near].sum() > 0.5:  # the posterior has left these mixtures behind
                return _around(self.scale, u[W.argmax()], _resampled(u, W))
            x, W, flat = x[near], W[near] / W[near].sum(), flat[near] / flat[near].sum()
        wide = fit_mixture(x, flat, moments(x, flat, self.root)[1], 1.5)
        centre, root = moments(x, W, self.root)
        close = fit_mixture(x, W, root, 5.0 + len(root))
        return _Mixtures(self.scale, centre, root, close, wide)


def _around(scale: Scale, u: Array, draws: Array) -> _Mixtures:
    """Return mixtures at a point, which are about as wide as some draws."""
    low, high = np.percentile(scale.of(draws), [25, 75], axis=0)
    sd = np.maximum(0.75 * (high - low), 1e-12)  # as for a normal law
    centre, root = scale.of(u), np.diag(sd)
    first = Mixture(np.ones(1), centre[None], root[None], np.array([3.0]))
    return _Mixtures(scale, centre, root, first, first)


def _resampled(u: Array, W: Array) -> Array:
    return u[np.random.choice(len(u), len(u), p=W)]


class Surrogate:
    """Mixtures on `scales`, the free one first. They start at `u`, as wide as `draws`.

    Attributes
    ----------
    agreement : float
        What exploring draws from before the last lesson are worth after it, as a share
        of their number. It is about a half if there was nothing to learn.
    """

    def __init__(self, scales: Sequence[Scale], u: Array, draws: Array) -> None:
        self._mixtures = [_around(scale, u, draws) for scale in scales]
        self._shares = np.full(len(scales), 1 / len(scales))
        self.agreement = 0.0

    @property
    def centre(self) -> Array:
        """The mean of the posterior."""
        return self._mixtures[0].centre

    def sample(self, n: int) -> Array:
        """Draw up to `n` points that are like the posterior's."""
        parts = [(m.scale, m.close) for m in self._mixtures]
        return Proposal(parts, self._shares).sample(n)

    def proposal(self, wide: float) -> Proposal:
        """Return all the mixtures as one, with a share for the `wide` ones."""
        parts = [
            (m.scale, blend([m.close, m.wide], [1 - wide, wide]))
            for m in self._mixtures
        ]
        return Proposal(parts, self._shares)

    def learn(self, u: Array, values: Array, variances: Array) -> None:
        """Fit anew to estimates of the log-density, which have some `variances`."""
        # The last digits depend on the threads, and the draws must not on the worker.
        with threadpool_limits(1, "blas"):
            self._learn(u, values - values.max(), variances)

    def _learn(self, u: Array, values: Array, variances: Array) -> None:
        views, p = partial(_views, self._mixtures), u.shape[1]
        regression = _regress(views(u), values, variances)
        # High values count by themselves too, in case the regression has missed them.
        high = values > -4 - p
        seen = np.tile((values - np.sqrt(variances))[high], (2, 1))
        for turn in range(_ROUNDS):
            source = self.proposal(EXPLORING)
            draws = source.sample(_DRAWS)
            guesses = np.hstack([_guesses(*regression(views(draws))), seen])
            draws = np.vstack([draws, u[high]])
            logs = source.log_density(draws)
            W = np.array([1 - _HOPE, _HOPE]) @ _weights(guesses - logs)
            flat = _weights(guesses / (1 + _FLATTENING / np.sqrt(p)) - logs).mean(
                axis=0
            )
            self._mixtures = [m.refitted(draws, W, flat) for m in self._mixtures]
            self._share_out(draws, W)
            worth = 1 / (special.softmax(guesses[0] - logs) ** 2).sum() / len(draws)
            self.agreement = self.agreement if turn else worth
            if worth > _ENOUGH:
                break

    def _share_out(self, draws: Array, W: Array) -> None:
        """Give each scale its share of some weighted draws, by EM."""
        logs, shares = self.proposal(_WIDE_IN_USE).log_densities(draws), self._shares
        for _ in range(_SHARING_STEPS):
            shares = special.softmax(logs + np.log(shares)[:, None], axis=0) @ W
            shares = shares.clip(_LEAST_SHARE)
        self._shares = shares / shares.sum()


def _views(mixtures: list[_Mixtures], u: Array) -> Array:
    return np.array([m.view(u) for m in mixtures])


def _regress(views: Array, values: Array, variances: Array) -> DensityRegression:
    """Fit the high values, whose top is zero, and such low ones as would be missed."""
    depth = _DEPTH + _DEPTH_EACH * views.shape[2]
    values = np.maximum(values, -depth)
    variances = variances + 1e-3 + (0.05 * values) ** 2  # the top matters most
    rows = np.flatnonzero(values > -depth)[-_KEPT:]
    found = DensityRegression(views[:, rows], values[rows], variances[rows])
    near = (views[0] ** 2).mean(axis=1) < _FAR**2
    low = np.flatnonzero((values == -depth) & near)[-_KEPT:]
    if len(low) and len(missed := low[found(views[:, low])[0] > 1 - depth]):
        rows = np.append(rows, missed)
        return DensityRegression(views[:, rows], values[rows], variances[rows])
    return found


def _guesses(fitted: Array, errors: Array) -> Array:
    """Return a cautious and a hopeful log-density. Neither is far above the top."""
    excess = np.maximum(errors - 1, 0.0)  # a smaller error makes no peak
    cautious = np.minimum(fitted - _CAUTION * excess, 2 - 0.5 * errors)
    return np.array([cautious, np.minimum(fitted, 2 - 0.3 * errors)])


def _weights(logs: Array) -> Array:
    """Normalise each row, after cutting its largest entries."""
    most = np.partition(logs, -_HEAVIEST)[:, -_HEAVIEST, None]
    return special.softmax(np.minimum(logs, most), axis=1)
