"""State-space models whose hidden state follows a diffusion."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from particles import distributions as dists

from ..base.arrays import Array
from ..base.sampling import new_key
from ..base.warning import warn
from ..coupling.euler import (
    Euler,
    checked_coefficients,
    euler_factor,
    euler_mean,
    euler_step,
)
from ..reading.calls.observations import OnSurvivors
from ..reading.laws.dispatch import NoDensityError, logpdf
from ..reading.laws.substeps import Substeps, substeps_to
from ..tracing import Noise, as_one_step, call, is_traced
from .coefficients import kept_moments
from .simulator import Simulator


class DiffusionModel(Simulator):
    """A diffusion ``dX = drift dt + diffusion dW``, observed at discrete times.

    Subclass it and write ``PX0``, ``PY``, `drift` and `diffusion`. It is the
    `Simulator` of the Euler scheme, and its pairs meet by the modified Lindvall-Rogers
    coupler. A path that blows up becomes NaN and gets weight zero, without ever
    reaching ``PY``.

    Parameters are those of `Simulator`. Its `counters` are read from the class alone.
    """

    steps_by_euler = True  # unless a subclass has its own `advance`

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Done here so that it holds in any filter: MvNormal raises on NaN.
        if not hasattr(cls.PY, "skips_lost_paths"):
            cls.PY = _skip_lost_paths(cls.PY)
        # A model that predates `advance` may use that name for something else.
        own = cls.advance
        is_new = inspect.isfunction(own) and own is not DiffusionModel.advance
        cls.steps_by_euler = not (
            is_new and len(inspect.signature(own).parameters) == 5
        )

    def drift(self, t: float, x: Array) -> Array:
        """Return the drift, shaped like `x`, which is (n,) or (n, d).

        `t` is continuous time, and the first observation is at time 0.
        """
        raise NotImplementedError(self._error_msg("drift"))

    def diffusion(self, t: float, x: Array) -> Array:
        """Return the noise factor: shaped like `x` if diagonal, else (n, d, d)."""
        raise NotImplementedError(self._error_msg("diffusion"))

    def admissible(self, x: Array) -> Array:
        """Tell which states may be observed; by default, all that are finite.

        A path that is in any other state at an observation time gets weight zero.
        """
        return np.isfinite(x) if x.ndim == 1 else np.isfinite(x).all(axis=1)

    def advance(self, t: float, x: Array, h: float, rng: Any) -> Array:
        """Return the states after one Euler step."""
        b, sigma = self.drift(t, x), self.diffusion(t, x)
        return as_one_step(x, _step, t, x, h, b, sigma, rng.standard_normal(x.shape))

    def law_of_substeps(self, t: int, xp: Array) -> Substeps:
        """Return the law of the Euler scheme. It has a density if `nsteps` is 1."""
        return (_EulerLaw if self.steps_by_euler else Substeps)(self, t, xp)

    def take_substep(self, s: Any, x: Any, noise: Noise) -> Any:
        """See `Stepwise.take_substep`. It draws the same noise as `Euler` does."""
        if not self.steps_by_euler:
            return super().take_substep(s, x, noise)
        x = self._restart_counters(s, x).astype(float)
        b, sigma = self.coefficients_of_substep(s, x)
        with np.errstate(all="ignore"):  # a path may blow up, and is dealt with later
            return as_one_step(x, _step_by, noise, *self._clock(s), x, b, sigma)

    def moments_of_substep(self, s: int, x: Array) -> list[Array]:
        """Return the mean and the noise factor of Euler step `s`, as traced code."""
        x = self._restart_counters(s, x).astype(float)
        b, sigma = self.coefficients_of_substep(s, x)
        step = (*self._clock(s), x, b, sigma)
        return [as_one_step(x, moment, *step) for moment in (euler_mean, euler_factor)]

    def coefficients_of_substep(self, s: Any, x: Any) -> tuple[Any, Any]:
        """Return the drift and the diffusion as sub-step `s` starts, unchecked."""

        def at_time(coefficient: Any, s: Any, x: Any) -> Any:
            return coefficient(self._clock(s)[0], x)

        x = _read_only(x)
        with np.errstate(all="ignore"):
            b = call(self.drift, s, x, through=at_time)
            sigma = call(self.diffusion, s, x, through=at_time)
        return b, sigma

    def finish_move(self, x: Any) -> Any:
        """Make NaN of the paths that blew up or are not `admissible`."""
        alive = self._alive(x)
        return np.where(alive if x.ndim == 1 else alive[:, None], x, np.nan)

    def coupled_transition(
        self, t: int, xp_a: Array, xp_b: Array
    ) -> tuple[Array, Array]:
        """Move pairs of states so that they often meet, and return ``(x_a, x_b)``."""
        if not self.steps_by_euler:
            return super().coupled_transition(t, xp_a, xp_b)
        self._require_own_law()
        return self.couple_by_reflection(t, xp_a, xp_b, new_key())

    def couple_by_reflection(
        self, t: int, xp_a: Array, xp_b: Array, key: int
    ) -> tuple[Array, Array]:
        """Do the same by Euler steps, with the noise of a given `key`."""
        n = len(xp_a)
        x, singular = self.run_scheme(t, np.concatenate([xp_a, xp_b]), n, key)
        if singular and not getattr(self, "_warned", False):
            self._warned = True
            warn(
                "singular diffusion",
                f"At t={t} the diffusion matrix is singular, so pairs cannot meet. The "
                "filter is still right, but smoothing degenerates as the genealogy "
                "does. Give every coordinate some noise, or drop those that have none.",
            )
        return x[:n], x[n:]

    def scheme_to(self, t: int) -> Euler:
        """Return the Euler steps that lead to time `t`."""
        start, h = self._clock(substeps_to(t, self.nsteps).start)
        return Euler(self.drift, self.diffusion, float(start), float(h), self.nsteps)

    def run_scheme(self, t: int, xp: Array, n: int, key: int) -> tuple[Array, bool]:
        """Do as `Euler.run` does, for the whole of a move."""
        scheme, s = self.scheme_to(t), substeps_to(t, self.nsteps).start
        xp = self.with_counters_restarted(np.asarray(xp, dtype=float))
        x, singular = scheme.run(xp, n, key, kept_moments(self, t, xp), s)
        return self.finish_move(x), singular

    def with_counters_restarted(self, xp: Array) -> Array:
        """Return the states from which a move starts."""
        return self._restart_counters(1, xp)

    def _counters(self) -> Any:
        """Leave out a parameter that merely has that name."""
        declared = type(self).counters
        is_tuple = type(declared) is tuple and all(type(k) is int for k in declared)
        return declared if is_tuple else ()

    def _alive(self, x: Array) -> Array:
        return DiffusionModel.admissible(self, x) & self.admissible(x)


def _skip_lost_paths(PY: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(PY)
    def guarded(self: DiffusionModel, t: int, xp: Array | None, x: Array) -> Any:
        if is_traced(x):  # no program goes on with a lost path
            return PY(self, t, xp, x)
        alive = self._alive(x)
        if alive.all():
            return PY(self, t, xp, x)
        if not alive.any():
            return OnSurvivors(None, alive, t)
        # Stand-ins keep the number of rows, which PY may rely on.
        rows = np.where(alive, np.arange(len(x)), alive.argmax())
        return OnSurvivors(
            PY(self, t, xp if xp is None else xp[rows], x[rows]), alive, t
        )

    guarded.skips_lost_paths = True  # type: ignore[attr-defined]
    return guarded


def _step(t: Any, x: Any, h: Any, b: Any, sigma: Any, z: Any) -> Any:
    return euler_step(x, h, *checked_coefficients(t, x, b, sigma), z)


def _step_by(noise: Noise, t: Any, h: Any, x: Any, b: Any, sigma: Any) -> Any:
    z = noise.normal() if x.ndim == 1 else noise.normal(x.shape[1]).T
    return _step(t, x, h, b, sigma, z)


def _read_only(x: Any) -> Any:
    if not is_traced(x):
        x = x.view()
        x.setflags(write=False)
    return x


def _is_singular(cov: Array) -> bool:
    """Judge by the correlations, so that units do not matter."""
    sd = np.sqrt(np.diag(cov))
    return not sd.all() or np.linalg.det(cov / np.outer(sd, sd)) < 1e-14


class _EulerLaw(Substeps):
    def draw(self, n: int, key: int) -> Array:
        return self.model.run_scheme(self.t, self.starts(n), n, key)[0]

    def logpdf(self, x: Array) -> Array:
        if self.model.nsteps > 1:
            raise NoDensityError
        xp = self.model.with_counters_restarted(np.array(self.xp, dtype=float, ndmin=1))
        scheme, n = self.model.scheme_to(self.t), len(xp)
        b, sigma = scheme.coefficients(0, xp.view())
        loc = xp.reshape(n, -1) + scheme.h * b.T
        if sigma.ndim == 2:
            singular = not sigma.any(axis=1).all()
            law = dists.MvNormal(loc=loc, scale=scheme.h**0.5 * np.abs(sigma.T))
        else:
            cov = scheme.h * np.einsum("ikn,jkn->nij", sigma, sigma)
            singular = _is_singular(cov[0])
            law = None if singular else dists.VaryingCovNormal(loc=loc, cov=cov)
        if singular:
            raise NoDensityError
        return logpdf(law, np.reshape(x, (-1, loc.shape[1])), n)
