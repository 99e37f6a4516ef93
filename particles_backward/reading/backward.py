"""Work out the backward weights that a Feynman-Kac model implies.

Ancestor ``xp`` of a state ``x`` has weight ``W * p(x | xp) * p(y | xp, x)``. The last
factor is dropped only where it provably does not depend on ``xp``.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from particles import state_space_models as ssms

from ..base.arrays import Array, plain
from ..base.probing import call_without_xp, function_of, never_reads
from ..densities.backward import CompiledDensity, Density, GenericDensity
from ..filters.coupled import BOOTSTRAP_MOVES
from ..filters.feynman_kac import Bootstrap, GuidedPF, proposal_of
from .laws import NoDensityError, is_discrete, logpdf
from .observations import log_likelihood
from .transitions import Transitions

LogFactor = Callable[[int, Array, Array], Array]

_GUIDED_MOVES = (ssms.GuidedPF.M, GuidedPF.M)
_STOCK_POTENTIALS = (
    *(ssms.Bootstrap.logG, Bootstrap.logG),
    *(ssms.GuidedPF.logG, GuidedPF.logG),
)


class BackwardModel:
    """The densities of one Feynman-Kac model, as smoothers need them."""

    def __init__(self, fk: Any, stored: Sequence[Array] = ()) -> None:
        self.fk = fk
        self.ssm: Any = getattr(fk, "ssm", None)
        self._moves = Transitions(self.ssm, stored)
        self._stock_logpt = function_of(fk, "logpt") is ssms.Bootstrap.logpt
        self._observation = self._find_observation_factor()

    def density(self, t: int, Xp: Array, W: Array, x: Array, few: bool) -> Density:
        """Return the fastest valid density for ancestors `Xp` and targets `x`.

        With `few` pairs to evaluate, the model is not called on all of `Xp`.
        """
        observed = self._observation is not None and (
            call_without_xp(self._observation, t, x.copy()) is None
        )
        if self._stock_logpt and not (observed or few or x.dtype.names):
            law = self._moves.law(t, Xp)
            if law is not None and x.shape[1:] in ((len(law.axes),), ()):
                points = plain(x).reshape(len(x), len(law.axes))
                return CompiledDensity(t, law, W, points)
        log_weight = functools.partial(self._log_weight, t, observed)
        bound = functools.partial(self._log_bound, t, observed, Xp)
        return GenericDensity(t, log_weight, bound, Xp, x)

    def _find_observation_factor(self) -> LogFactor | None:
        fk, move = self.fk, function_of(self.fk, "M")
        if self.ssm is None:
            return None
        stock = function_of(fk, "logG") in _STOCK_POTENTIALS
        if move in BOOTSTRAP_MOVES and not stock:
            return None if never_reads(fk.logG, 1) else fk.logG
        if move in _GUIDED_MOVES and not stock:
            return self._guided_potential
        PY = getattr(self.ssm, "PY", None)
        if PY is None or never_reads(PY, 1):
            return None
        return fk.logG if move in BOOTSTRAP_MOVES else self._likelihood

    def _likelihood(self, t: int, xp: Array, x: Array) -> Array:
        law = self.ssm.PY(t, xp, x)
        if not hasattr(self.fk, "data"):
            raise TypeError(
                f"At t={t}, PY may depend on the previous state, so smoothing needs "
                "the observations. Keep them in fk.data."
            )
        return log_likelihood(law, self.fk.data[t], len(x), t)

    def _guided_potential(self, t: int, xp: Array, x: Array) -> Array:
        """Return the factor that the user's own logG adds to the transition."""
        proposal = logpdf(proposal_of(self.fk, t, xp), x, len(x))
        return self.fk.logG(t, xp, x) + proposal - self._logpt(t, xp, x)

    def _logpt(self, t: int, xp: Array, x: Array) -> Array:
        try:
            if not self._stock_logpt:
                return self.fk.logpt(t, xp, x)
            law = self.ssm.PX(t, xp)
            if not hasattr(law, "logpdf"):
                raise NotImplementedError
            return logpdf(law, x, len(x))
        except NotImplementedError as error:
            raise NoDensityError from error

    def _log_weight(self, t: int, observed: bool, xp: Array, x: Array) -> Array:
        if not observed or self._observation is None:
            return _checked(self._logpt(t, xp, x), t, len(x), "transition")
        move = _checked(self._logpt(t, xp.copy(), x), t, len(x), "transition")
        sight = _checked(self._observation(t, xp, x), t, len(x), "observation")
        # After an impossible move, PY may well be undefined.
        return np.where(move == -np.inf, move, move + sight)

    def _log_bound(self, t: int, observed: bool, Xp: Array) -> float | str:
        """Return a bound on the backward density, or the reason that there is none."""
        if observed:
            return (
                "the observation's density depends on the previous state (PY or logG "
                "uses xp), and has no known bound"
            )
        for owner, name in (
            (self.fk, "upper_bound_trans"),
            (self.ssm, "upper_bound_log_pt"),
        ):
            try:
                bound = getattr(owner, name)(t) if hasattr(owner, name) else None
            except NotImplementedError:
                continue
            if bound is not None:
                if np.size(bound) != 1 or not np.isfinite(bound):
                    raise ValueError(
                        f"At t={t}, {name} must return one finite number, not {bound}."
                    )
                return np.asarray(bound, dtype=float).item()
        if self._stock_logpt and is_discrete(
            self._moves.distribution(t, Xp[:2].copy())
        ):
            return 0.0
        return (
            "the transition density has no known bound (give the model a method "
            "upper_bound_log_pt(t), or your Feynman-Kac class upper_bound_trans(t))"
        )


def _checked(values: Any, t: int, n: int, what: str) -> Array:
    if np.shape(values) != (n,):
        raise ValueError(
            f"At t={t}, the {what} log-density has shape {np.shape(values)} for {n} "
            "pairs. It must take arrays xp and x with one pair a row, and return one "
            "number a pair."
        )
    return plain(values)
