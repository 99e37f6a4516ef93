"""The likelihood of one observation, which may be wholly or partly missing."""

import math
from collections import OrderedDict
from functools import partial
from typing import Any

import numpy as np
from particles import distributions as dists

from ...base.arrays import Array
from ...base.interfaces import Law
from ...tracing import (
    at_any_time,
    at_each_time,
    for_stand_ins,
    is_constant,
    is_traced,
    refuse_to_trace,
    spread,
    within,
)
from ..data.series import Series
from ..laws import gaussian
from ..laws.dispatch import is_known, logpdf, parts
from ..laws.own import Known, KnownAtGap, Place, replaced
from ..laws.parameters import as_array, density_family, sampler_family
from ..laws.ranges import Unusual

# These laws, like most users' own, keep the default dim of 1 whatever they wrap.
_WRAPPERS = (dists.Mixture, dists.TransformedDist, dists.StructDist)


class OnSurvivors(dists.ProbDist):
    """An observation law under which lost particles have likelihood zero."""

    def __init__(self, law: Law | None, alive: Array, t: int) -> None:
        self.law, self.alive, self.t = law, alive, t

    def logpdf(self, x: Any) -> Array:
        """Return the log-likelihood of the observation `x`."""
        return log_likelihood(self, x, len(self.alive), self.t, x)

    def rvs(self, size: int | None = None) -> Array:
        """Refuse: a lost path has no observation."""
        raise ValueError(
            f"The simulated path blew up, or left the admissible states, by "
            f"t={self.t}. Raise nsteps, or check the drift."
        )


def log_likelihood(dist: Law, y: Any, n: int, t: int, given: Any = None) -> Any:
    """Return the log-density of observation `y` for `n` particles; NaN is a gap.

    A law of the user's own gets a complete observation as it was `given`.
    """
    if isinstance(dist, OnSurvivors):
        value = 0.0 if dist.law is None else log_likelihood(dist.law, y, n, t, given)
        return np.where(dist.alive, value, -np.inf)
    y = as_array(y, n, None) if is_traced(n) else np.asarray(y)
    _check_width(dist, y, t)
    value = (
        _with_gaps(dist, y, n, t, given)
        if _has_gap(y)
        else _complete(dist, y, n, given)
    )
    if is_traced(n):
        return spread(value, n)
    value = np.asarray(value, dtype=float)
    if value.shape == (n,):
        return value
    if value.size == 1:  # PY does not depend on the state at this time
        return np.full(n, value.item())
    raise ValueError(
        f"At t={t}, the logpdf of PY has shape {value.shape}, not ({n},). It must give "
        "one number per particle: for vector data, use MvNormal or IndepProd."
    )


def without_gaps(dist: Law) -> Law:
    """Return the law of what would be seen if nothing went missing."""
    family = sampler_family(dist)
    if family is dists.MixMissing:
        return without_gaps(dist.base_dist)
    if family is dists.IndepProd:
        return dists.IndepProd(*map(without_gaps, dist.dists))
    if family is dists.Mixture:
        return dists.Mixture(dist.pk, *map(without_gaps, dist.components))
    if family is dists.StructDist:
        laws = [(name, without_gaps(law)) for name, law in dist.laws.items()]
        return dists.StructDist(OrderedDict(laws))
    return dist


def given_gaps(dist: Law, y: Array, n: int) -> tuple[Law, Array | float]:
    """Return the law of `y` given which entries are missing, and their log-chance.

    The fields of a `StructDist` come in the order in which each depends on the earlier.
    """
    family = density_family(dist)
    if family is dists.MixMissing:
        pmiss = np.asarray(dist.pmiss, float)
        if np.isnan(y).all():
            return dist.base_dist, np.log(pmiss)
        law, log_chance = given_gaps(dist.base_dist, y, n)
        return law, log_chance + np.log1p(-pmiss)
    if family is dists.IndepProd:
        laws, logs = zip(*(given_gaps(*pair, n) for pair in zip(dist.dists, y.ravel())))
        return dists.IndepProd(*laws), sum(logs)
    if family is dists.StructDist:
        is_chain = any(map(callable, dist.laws.values()))
        names = [k for k in y.dtype.names or () if k in dist.laws]
        fields, field_logs = OrderedDict(), []
        for name in dist.laws if is_chain else names:
            law = dist.laws[name]
            fields[name], log = given_gaps(law(y) if callable(law) else law, y[name], n)
            field_logs.append(log)
        return dists.StructDist(fields), sum(field_logs)
    if family is dists.Mixture:
        laws, logs = zip(*(given_gaps(law, y, n) for law in dist.components))
        joint = dist.pk * np.exp([np.broadcast_to(log, n) for log in logs]).T
        chance = joint.sum(axis=1)
        return dists.Mixture(joint / chance[:, None], *laws), np.log(chance)
    return dist, 0.0


def _has_gap(y: Any) -> bool:
    """Tell whether an entry is missing; in a trace, at any of its times."""
    if is_traced(y):
        return at_any_time(_has_nan, y)
    return y.dtype.kind == "f" and (_has_nan(y) if y.ndim else math.isnan(y))


def _has_nan(values: Array) -> bool:
    return np.count_nonzero(np.isnan(values)) > 0


def _check_width(dist: Law, y: Any, t: int) -> None:
    if (family := density_family(dist)) is dists.MixMissing:
        family = density_family(dist := dist.base_dist)
    if family and y.size != dist.dim and not isinstance(dist, _WRAPPERS):
        raise ValueError(
            f"At t={t}, the data have width {y.size} and PY has dimension {dist.dim}. "
            "Pass one row per time, and one column per coordinate of PY."
        )


def _factors(dist: Law, y: Any, given: Any) -> Any:
    """Pair the factors of a product with their entries, as `particles` indexes them."""
    return [(law, *_entry(y, given, k)) for k, law in enumerate(dist.dists)]


def _entry(y: Array, given: Any, k: int) -> tuple[Array, Any]:
    rows = isinstance(given, np.ndarray) and given.shape[-1:] == (y.size,)
    return y.ravel()[k], given[..., k] if rows else None


def _complete(dist: Law, y: Any, n: int, given: Any) -> Array | float:
    family = density_family(dist)
    if family is dists.IndepProd:
        return sum(
            _complete(law, v, n, own) for law, v, own in _factors(dist, y, given)
        )
    if family is dists.MixMissing:
        return np.log1p(-as_array(dist.pmiss, n)) + _complete(
            dist.base_dist, y, n, given
        )
    if is_traced(n):
        return logpdf(dist, y, n)
    if given is None or all(map(density_family, parts(dist))):
        return logpdf(dist, _tidy(dist, y), n)
    return _either_form(dist, given, _tidy(dist, y), n)


def _tidy(dist: Law, y: Array) -> Array:
    """Gaps make floats of counts, and some discrete laws index arrays with them."""
    counts = isinstance(dist, dists.DiscreteDist) and y.dtype.kind == "f"
    return (y.astype(np.int64) if counts and (y % 1 == 0).all() else y)[()]


def _either_form(dist: Law, given: Any, tidy: Any, n: int) -> Array:
    """Try the observation as `particles` would pass it, and then as we tidied it."""
    try:
        value = logpdf(dist, given, n)
        if np.shape(value) == (n,) or np.size(value) == 1:
            return value
    except (TypeError, ValueError, IndexError, AttributeError):
        pass
    return logpdf(dist, tidy, n)


def _with_gaps(dist: Law, y: Any, n: int, t: int, given: Any) -> Array | float:
    y, family = y.ravel(), density_family(dist)
    seen = ~np.isnan(y)
    if isinstance(dist, Known):
        return _known_at_gap(dist, y, n)
    if family is dists.IndepProd:
        factors = _factors(dist, y, given)
        return sum(log_likelihood(law, v, n, t, own) for law, v, own in factors)
    if family is dists.MixMissing:
        chance, some = as_array(dist.pmiss, n), seen.any(axis=0)
        if not is_traced(n) and not some:
            return np.log(chance)
        rest = np.log1p(-chance) + _with_gaps(dist.base_dist, y, n, t, given)
        return np.where(some, rest, np.log(chance))
    if family in gaussian.NORMALS:
        try:
            with np.errstate(all="ignore"):
                return gaussian.logpdf(dist, family, y, n, seen)
        except Unusual:
            pass
    elif len(y) == 1 and is_known(dist):
        return np.where(seen[0], logpdf(dist, y[0], n), 0.0)
    refuse_to_trace(n, f"gaps are not traced for {type(dist).__name__}")
    if (own := _own_treatment(dist, y)) is not None:
        return own
    if seen.any():
        raise ValueError(
            f"The observation at t={t} is partly missing, and {type(dist).__name__} "
            "cannot be marginalised. Use MvNormal or IndepProd for PY, handle NaN in "
            "its logpdf, or set the whole row to NaN."
        )
    return 0.0


def _own_treatment(dist: Law, y: Array) -> Array | None:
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
        raise ValueError(
            f"{name}.logpdf treats a missing observation as information on the state. "
            f"Set {name}.handles_missing = True if that is intended, or False to have "
            "gaps ignored."
        )
    return value


def with_likelihoods(dist: Law, data: Series, t: int) -> Law:
    """In a trace, evaluate the user's own factors as `log_likelihood` would."""

    def work(own: Law, place: Place) -> Law:
        y = data.values[t]
        y = y[place] if place is not None and data.values.ndim > 1 else y
        missing = np.isnan(y)
        if missing.any() if place is None and data.values.ndim > 1 else missing:
            return _at_gap(own, y)
        if data.given is None and isinstance(place, int) and data.values.ndim == 2:
            y = data.values[t][..., place]  # the same, for all times in one call
        elif place is not None or data.given is not None:
            y = at_each_time(partial(_first_form, own, data, place), t)
        with for_stand_ins(own.logpdf) as method:
            return Known(method(y))

    return replaced(dist, "logpdf", work)


def _first_form(dist: Law, data: Series, place: Place, t: int) -> Any:
    """Return the form of an observation that `_complete` tries first."""
    y, given = np.asarray(data.values[t]), data.row(t)
    if isinstance(place, int):
        y, given = _entry(y, given, place)
    return _tidy(dist, y) if given is None else given


def _at_gap(dist: Law, y: Array) -> Law:
    """Make the call that `_own_treatment` would."""
    if (declared := getattr(dist, "handles_missing", None)) is not None and declared:
        return Known(dist.logpdf(y))
    if not np.isnan(y).all():
        raise ValueError("The observation is partly missing.")
    if declared is not None:
        return Known(0.0)
    try:
        return KnownAtGap(dist.logpdf(y))
    except ValueError as error:  # from int(y), which no particle has a part in
        if is_traced(y) or "float NaN to integer" not in str(error):
            raise
        return Known(0.0)


def _known_at_gap(dist: Known, y: Array, n: int) -> Array:
    """Record `_own_treatment`. Where it compares particles, the real code runs."""
    value = logpdf(dist, y, n)
    if not isinstance(dist, KnownAtGap):
        return value
    if is_constant(value):
        return np.where(np.isfinite(value), value, 0.0)
    return within(np.isfinite(value).astype(float), 0.0, 0.0)
