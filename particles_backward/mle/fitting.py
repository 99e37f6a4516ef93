"""Maximum likelihood, with standard errors."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.checks import held_warnings, release, warn
from ..base.progress import bar
from ..base.sampling import Seed, global_stream, make_rng
from ..filters.feynman_kac import Bootstrap
from ..parameters.likelihood import ExactFilters, Filters, best_filters
from ..parameters.space import Space, read_start
from ..reading.data import Series, read_series
from ..reading.joint import INVALID
from ..reading.laws import NoDensityError
from ..results.fit import Fit
from ..series.choice import can_smooth
from ..series.smoothing import smooth_series
from .em import em
from .newton import Point, climb, polish
from .surfaces import Exact, Noisy, Scores, Smooth, Surface

# The look-ahead likelihood gets up to this many particles, to bring its variance with
# no resampling down to this. It is used directly if they come within this factor.
_MAX_SMOOTH_N, _SMOOTH_VARIANCE, _ROUGHEST = 3000, 0.003, 4

# Other filters are of a size within these limits. It gives the log-likelihood this
# variance, and the part of it that does not cancel in a difference this much. Scores
# also get ten particles for each time, since their bias is of order T / N.
_NOISY_N, _VARIANCE, _ROUGHNESS = (2000, 20_000), 0.1, 0.01

# On the log scale, a bound may be at hand if the standard error is above this. It is
# tried by a step this long.
_VAGUE, _PUSH = 1.5, 4.0


def fit(
    Model: Callable[..., Any],
    theta0: Mapping[str, Any],
    data: Any,
    bounds: Mapping[str, Any] | None = None,
    *,
    rng: Seed = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model's parameters by maximum likelihood.

    Where the look-ahead filter's likelihood is nearly exact, it is maximised directly.
    Elsewhere EM comes near the maximum, and smoothed scores find it. Standard errors
    come from the curvature there.

    Parameters
    ----------
    Model : class or function
        ``Model(**theta)`` builds the state-space model.
    theta0 : dict
        A starting number or array for each parameter to estimate.
    data : as for `Bootstrap`
    bounds : dict, optional
        ``(low, high)`` by name, with None for no bound. A parameter whose negative
        values make the model invalid, such as a scale, gets ``(0, None)`` by itself.
    rng, progress
        As for `smooth`.

    Returns
    -------
    Fit
        With ``theta``, ``stderr``, ``cov``, ``loglik``, ``aic`` and ``model``.
    """
    space, u = read_start(Model, theta0, bounds)
    series, generator = read_series(data), make_rng(rng)
    with global_stream(generator), bar(None, "Fitting", progress) as advance:
        start = _read_model(space, u, series)
        space, u = _bound_scales(space, u, start)
        search = _Search(space, series, u, generator, advance)
        with held_warnings() as held, np.errstate(all="ignore"):
            surface, point, pinned = search.run()
            top = polish(surface, point)
            model = space.model(top.u)
            loglik = search.loglik(surface, top.u)
        release(held)
        if isinstance(surface, Scores):  # for its warnings, if the paths are poor there
            smooth_series(model, series, surface.N, None, progress=False)
    start.ssm = model
    result = Fit(space, top, np.array(search.trail), loglik, surface.method, start)
    _report(result, space, top.u, pinned, ~top.identified & ~pinned)
    return result


def _spelt(space: Space, u: Array) -> str:
    return ", ".join(f"{k}={v}" for k, v in space.named(space.natural(u)).items())


def _read_model(space: Space, u: Array, series: Series) -> Bootstrap:
    """Return the plain filter at the start, if the model and the start are sound."""
    space.check(u, {None: series})
    try:
        with np.errstate(all="ignore"):
            plain = Bootstrap(space.model(u), series)
            has_density = can_smooth(plain)
    except INVALID as error:
        raise ValueError(
            f"The model is not valid at the start, {_spelt(space, u)}: {error}"
        ) from error
    if not has_density:
        raise NoDensityError(
            "fit needs the transition density, and this model can only be simulated. "
            "pb.sample_posterior needs none."
        )
    return plain


def _bound_scales(space: Space, u: Array, plain: Bootstrap) -> tuple[Space, Array]:
    """Bound by zero the positive parameters that the model will not have negative."""
    filters, theta, low = Filters(space, plain), space.natural(u), space.low.copy()
    for k in np.flatnonzero(~space.bounded & (u > 0)):
        trials = [
            np.where(np.arange(len(u)) == k, share * u, u) for share in (-1, -1e-3)
        ]
        with held_warnings():
            low[k] = -np.inf if any(filters.run(v, 100)[1] for v in trials) else 0.0
    ends = zip(space.named(low).items(), space.named(space.high).values())
    space = Space(space.Model, space.shapes, {name: (a, b) for (name, a), b in ends})
    return space, space.free(theta)


class _Search:
    def __init__(
        self,
        space: Space,
        data: Series,
        u: Array,
        rng: np.random.Generator,
        advance: Callable[[int], Any],
    ) -> None:
        self.space, self.data, self.rng, self.advance = space, data, rng, advance
        self.trail = [u]
        size = np.nanstd(data.values) if data.values.dtype.kind in "if" else 1.0
        self.longest = np.where(
            space.bounded, 0.5, 100 * np.maximum(np.abs(u), np.fmax(size, 1))
        )

    def _note(self, u: Array) -> None:
        self.trail.append(u)
        self.advance(1)

    def _climb(self, surface: Surface, u: Array, basis: Array) -> Point:
        return climb(surface, u, basis, self.longest, self._note)

    def _filters(self, u: Array) -> Filters:
        return best_filters(self.space, u, self.data, by_noise=False)

    def _first_basis(self, u: Array) -> Array:
        return np.diag(0.01 * np.where(self.space.bounded | (u == 0), 1.0, np.abs(u)))

    def run(self) -> tuple[Surface, Point, Array]:
        """Return the surface, its top, and which parameters are on a bound."""
        u = self.trail[0]
        filters, basis = self._filters(u), self._first_basis(u)
        if not any(filters.run(u, N)[1] for N in (200, 5000)):
            where = _spelt(self.space, u)
            raise ValueError(
                f"The likelihood is zero at the start, {where}. Start where the model "
                f"can give these data. {filters.fault or ''}"
            )
        if not filters.twisted:
            u = self._by_em(filters, u)
            filters = self._filters(u)
            basis = self._first_basis(u)
        step_size = Smooth.step_size
        if filters.twisted:
            near = Smooth(filters, 0, self.rng)
            u, basis = self._leave_plateaus(near, self._climb(near, u, basis))[0][:2]
            filters = self._filters(u)
        surface = self._surface(filters, u, basis)
        basis = basis * np.minimum(
            surface.step_size / step_size,
            1 / np.abs(basis / self.longest[:, None]).max(axis=0),
        )
        point, pinned = self._leave_plateaus(surface, self._climb(surface, u, basis))
        if pinned.any():
            u = point.u + _PUSH * pinned * self.space.outward(point.u)
            u = u if surface.value(u) > -np.inf else point.u
            basis = np.diag(
                surface.step_size
                * np.sqrt(point.variances).clip(0, self.longest / surface.step_size)
            )[:, ~pinned]
            point = (
                self._climb(surface, u, basis)
                if basis.size
                else point._replace(u=u, basis=basis)
            )
        return surface, point, pinned

    def _by_em(self, filters: Filters, u: Array) -> Array:
        """Come near the maximum. EM is sure from afar, and slow at the end."""
        kind = type(filters.at(u))
        with suppress(*INVALID), held_warnings():
            found = em(
                self.space.model,
                u,
                self.data,
                max_iter=30,
                fk_class=kind,
                progress=False,
            )
            for iterate in found.iterates[1:]:
                self._note(iterate)
        return self.trail[-1]

    def _surface(self, filters: Filters, u: Array, basis: Array) -> Surface:
        if isinstance(filters, ExactFilters):
            return Exact(filters, 1000, self.rng)
        step = None
        if not filters.twisted:
            N = self._size(filters, u, 10 * len(self.data))[0]
            scores = Scores(filters, N, self.rng)
            # A parameter in a deterministic component, or in a support, has no score.
            if np.isfinite(scores.score(u, basis)).all():
                return scores
        elif size := _smooth_size(filters, u):
            return Smooth(filters, size, self.rng)
        else:  # about a standard error long
            step = basis.sum(axis=1) / np.sqrt(len(u)) / Smooth.step_size
        N, variance = self._size(filters, u, 0)
        if step is not None:
            variance = min(variance, Noisy(filters, N, self.rng).roughness(u, step, 8))
        N = int(np.clip(N * variance / _ROUGHNESS, N, _NOISY_N[1]))
        return Noisy(filters, N, self.rng)

    def _size(self, filters: Filters, u: Array, least: int) -> tuple[int, float]:
        """Return an N that is steady enough, and the log-likelihood's variance then."""
        low, high = _NOISY_N
        N = int(np.clip(least, low, high))
        total = N * filters.spread(u, N, 8)[1]
        if total > 2 * high:
            warn(
                f"The filter's likelihood is noisy even with {high} particles, so the "
                "estimates may be biased. Check the data for outliers, or start nearer."
            )
        N = int(np.clip(total / _VARIANCE, N, high))
        return N, total / N

    def _leave_plateaus(self, surface: Surface, point: Point) -> tuple[Point, Array]:
        """Find the parameters that are on a bound, and not merely stranded near one.

        Near a bound the likelihood is flat on the log scale, whichever way it slopes.
        """
        slack = 10 * surface.slack if isinstance(surface, Smooth) else surface.slack
        axes = np.eye(len(point.u))
        for _ in range(3):
            u, pinned = point.u, np.zeros(len(point.u), bool)
            value = surface.value(u)
            for k in np.flatnonzero(self.space.bounded & (point.variances > _VAGUE**2)):
                out = self.space.outward(u)[k] * axes[k]
                inside = [u - step * out for step in range(2, 16, 2)]
                values = [surface.value(v) for v in inside]
                if max(values) > value + slack:
                    v = inside[int(np.argmax(values))]
                    point = self._climb(surface, v, self._first_basis(v))
                    break
                pinned[k] = min(values) < value - slack < surface.value(u + _PUSH * out)
            else:
                break
        return point, pinned

    def loglik(self, surface: Surface, u: Array) -> float:
        """Return a last, more precise estimate."""
        values = [surface.filters.run(u, max(surface.N, 500))[0] for _ in range(4)]
        return float(np.logaddexp.reduce(values) - np.log(4))


def _smooth_size(filters: Filters, u: Array) -> int | None:
    """Return the N at which steered filters can do without resampling, if any."""
    N = 200
    for _ in range(2):  # the weights' tails are heavy, so try the size found
        pf = filters.run(u, N, ESSrmin=0)[1]
        needed = (N / pf.wgts.ESS - 1) / _SMOOTH_VARIANCE if pf else np.inf
        N = int(np.clip(needed, 8, _MAX_SMOOTH_N))
        if needed <= 200:
            break
    return N if needed <= _ROUGHEST * _MAX_SMOOTH_N else None


def _report(result: Fit, space: Space, u: Array, pinned: Array, loose: Array) -> None:
    bounds = np.where(space.outward(u) < 0, space.low, space.high)
    for k in np.flatnonzero(pinned):
        warn(
            f"The likelihood is highest with {space.labels[k]} on its bound "
            f"{bounds[k]:g}, or too near it to tell. It gets no standard error, and "
            "those of the others take it as fixed. Consider a simpler model, or "
            "pb.sample_posterior."
        )
    if loose.any() and result.converged:
        names = ", ".join(np.array(space.labels)[loose])
        warn(
            f"The data do not identify {names}: the likelihood is flat in some "
            "direction, so the estimates are arbitrary and get no standard error. Fix "
            "one such parameter, or give them a prior in pb.sample_posterior."
        )
    if not result.converged:
        warn(
            "fit has not converged. The maximum may lie where the model stops being "
            "valid: give bounds for the parameters that have a range. Or start again "
            "from result.theta; result.plot() shows the way so far."
        )
