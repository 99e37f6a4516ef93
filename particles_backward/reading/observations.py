"""The likelihood of one observation, which may be wholly or partly missing."""

from typing import Any

import numpy as np
from particles import distributions as dists

from ..base.arrays import Array
from ..base.checks import warn
from ..base.probing import function_of
from .laws import is_stock, logpdf
from .locscale import MULTIVARIATE_NORMALS


class OnSurvivors(dists.ProbDist):
    """An observation law under which lost particles have likelihood zero."""

    def __init__(self, law: Any, alive: Array, t: int) -> None:
        self.law, self.alive, self.t = law, alive, t

    def logpdf(self, x: Any) -> Array:
        """Return the log-likelihood of the observation `x`."""
        n = len(self.alive)
        value = 0.0 if self.law is None else log_likelihood(self.law, x, n, self.t)
        return np.where(self.alive, value, -np.inf)

    def rvs(self, size: int | None = None) -> Array:
        """Refuse: a lost path has no observation."""
        raise ValueError(
            f"The simulated path blew up, or left the admissible states, by "
            f"t={self.t}. Raise nsteps, or check the drift."
        )


def log_likelihood(dist: Any, y: Any, n: int, t: int) -> Array:
    """Return the log-density of observation `y` for `n` particles; NaN is a gap."""
    if isinstance(dist, OnSurvivors):
        return dist.logpdf(y)
    y = np.asarray(y)
    _check_width(dist, y, t)
    if y.dtype.kind == "f" and np.count_nonzero(np.isnan(y)):
        value = _with_gaps(dist, y.ravel(), n, t)
    else:
        value = _complete(dist, y, n)
    value = np.asarray(value, dtype=float)
    if value.shape == (n,):
        return value
    if value.size == 1:  # PY does not depend on the state at this time
        return np.full(n, value.item())
    raise ValueError(
        f"At t={t}, the logpdf of PY has shape {value.shape}, not ({n},). It must give "
        "one number per particle: for vector data, use MvNormal or IndepProd."
    )


def _check_width(dist: Any, y: Array, t: int) -> None:
    if function_of(dist, "logpdf") is dists.MixMissing.logpdf:
        dist = dist.base_dist
    # Wrappers and the user's own laws often keep the default dim of 1.
    wrappers = (dists.Mixture, dists.TransformedDist, dists.StructDist)
    if (
        y.size != getattr(dist, "dim", 1)
        and is_stock(dist)
        and not isinstance(dist, wrappers)
    ):
        raise ValueError(
            f"At t={t}, the data have width {y.size} and PY has dimension {dist.dim}. "
            "Pass one row per time, and one column per coordinate of PY."
        )


def _complete(dist: Any, y: Array, n: int) -> Any:
    family = function_of(dist, "logpdf")
    if family is dists.IndepProd.logpdf:
        return sum(_complete(*pair, n) for pair in zip(dist.dists, y.ravel()))
    if family is dists.MixMissing.logpdf:
        return np.log1p(-dist.pmiss) + _complete(dist.base_dist, y, n)
    # Gaps make floats of counts, and some discrete laws index arrays with them.
    if isinstance(dist, dists.DiscreteDist) and (y % 1 == 0).all():
        y = y.astype(np.int64)
    return logpdf(dist, y[()], n)


def _with_gaps(dist: Any, y: Array, n: int, t: int) -> Any:
    seen = ~np.isnan(y)
    family = function_of(dist, "logpdf")
    if family is dists.IndepProd.logpdf:
        return sum(log_likelihood(*pair, n, t) for pair in zip(dist.dists, y))
    if family is dists.MixMissing.logpdf:
        if not seen.any():
            return np.log(dist.pmiss)
        return np.log1p(-dist.pmiss) + _with_gaps(dist.base_dist, y, n, t)
    if family in MULTIVARIATE_NORMALS:
        return logpdf(_marginal(dist, seen), y[seen], n) if seen.any() else 0.0
    if (own := _own_treatment(dist, y)) is not None:
        return own
    if seen.any():
        raise ValueError(
            f"The observation at t={t} is partly missing, and {type(dist).__name__} "
            "cannot be marginalised. Use MvNormal or IndepProd for PY, handle NaN in "
            "its logpdf, or set the whole row to NaN."
        )
    return 0.0


def _marginal(dist: Any, seen: Array) -> Any:
    def keep(parameter: Any) -> Array:
        shape = (*np.shape(parameter)[:-1], len(seen))
        return np.broadcast_to(parameter, shape)[..., seen]

    cov = dist.cov[..., seen, :][..., seen]
    if cov.ndim == 3:
        return dists.VaryingCovNormal(loc=keep(dist.loc), cov=cov)
    return dists.MvNormal(loc=keep(dist.loc), scale=keep(dist.scale), cov=cov)


def _own_treatment(dist: Any, y: Array) -> Array | None:
    """Return what the law itself makes of a gap; None if it makes nothing of it."""
    y = y[0] if len(y) == 1 else y
    if (declared := getattr(dist, "handles_missing", None)) is not None:
        return dist.logpdf(y) if declared else None
    try:
        with np.errstate(all="ignore"):
            value = np.asarray(dist.logpdf(y), dtype=float)
    except (ValueError, TypeError, IndexError):
        return None
    finite = value[np.isfinite(value)]
    if not finite.size:
        return None
    # A censored law, say, takes NaN down one branch of a comparison by accident.
    if np.ptp(finite) > 0:
        name = type(dist).__name__
        warn(
            f"{name}.logpdf treats a missing observation as information on the state, "
            f"and is taken at its word. Set {name}.handles_missing = True if that is "
            "intended, or False to have gaps ignored."
        )
    return value
