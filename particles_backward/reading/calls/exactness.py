"""Observations with no noise, which no particle of a continuous state can hit."""

import numpy as np
from particles import distributions as dists

from ...base.arrays import Array, take
from ...base.interfaces import Filter, Law
from ..data.series import series_of
from ..laws.dispatch import factors
from ..laws.parameters import density_family
from . import methods
from .errors import SOME_NOISE
from .observations import OnSurvivors, without_gaps


def refuse_exact_observation(pf: Filter) -> None:
    """Raise if that is what a filter with a whole history has died of."""
    t = int(np.argmin(np.array(pf.summaries.ESSs) > 0))
    xp = take(pf.hist.X[t - 1], pf.hist.A[t]) if t else None
    x, y = pf.hist.X[t].copy(), series_of(pf.fk).values[t]
    with np.errstate(all="ignore"):
        law = methods.observation(pf.fk.ssm, t, xp, x)
    seen = law.law if isinstance(law, OnSurvivors) else law
    if seen is None:
        return
    for part, value in factors(without_gaps(seen), y, len(x)):
        if _cannot_hit(part, value):
            raise ValueError(
                f"At t={t}, PY has a {type(part).__name__} law with no noise, and no "
                f"particle hits that observation exactly. {SOME_NOISE}"
            )


def _cannot_hit(law: Law, y: Array) -> bool:
    family = density_family(law)
    if family not in (dists.Dirac, dists.Normal) or np.isnan(y).all():
        return False
    if family is dists.Normal:
        return not np.any(law.scale)
    # More particles may yet hit a value on a lattice, where some of them coincide.
    places = np.ravel(law.loc)
    places = places[np.floor(places) < places]
    return 1 < len(places) == len(np.unique(places)) and not np.any(law.loc == y)
