"""Whether a Rao-Blackwellised filter does better than another, by their pilot runs."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array, coordinates
from ...base.interfaces import Model
from ...filters.collapsed.filter import RaoBlackwell
from ...filters.lookahead.pilots import Pilot
from ...filters.lookahead.scouts import RUN
from ...reading.calls import methods
from ...reading.data.series import Series, series_of
from ...tracing import Batch

# Particles in its pilot: as many as that of two guides and the plain move has.
_N, _PATHS = 450, 200

# A path explains an outlier if it fits it better by so much: the log-odds against
# one outlier in twenty.
_EXPLAINED = 3.0


def winning_pilot(fk: RaoBlackwell, rival: Pilot, has_density: bool) -> Pilot | None:
    """Return its pilot, if that beats a `rival`.

    It could take a shift for a run of outliers, which guides do not. So if a path of
    the rival's explains such a run, it must find clearly more likelihood.
    """
    pilot = Pilot(fk, _N)
    if not pilot.beats(rival):
        return None
    times = np.flatnonzero(~np.isnan(coordinates(series_of(fk).values[1:])).all(axis=1))
    if pilot.beats(rival, clearly=True) or len(times) < RUN:
        return pilot
    ours = _fits(fk, pilot.paths("mcmc", _PATHS))
    theirs = _fits(fk, rival.paths("mcmc" if has_density else "genealogy", _PATHS))
    is_better = (theirs > np.median(ours, axis=1, keepdims=True) + _EXPLAINED)[times]
    return None if sliding_window_view(is_better, RUN, 0).all(axis=2).any() else pilot


def _fits(fk: RaoBlackwell, paths: Array) -> Array:
    """Return the log-likelihood of each observation but the first, along some paths."""
    states = fk.guide.part.states
    fit = Batch(_log_fit, (fk.ssm, series_of(fk)), range(1, fk.T), [states, states])
    with np.errstate(all="ignore"):
        return fit(1, np.dstack([paths[:-1], paths[1:]]))[..., 0]


def _log_fit(ssm: Model, data: Series, t: int, xp: Array, x: Array) -> list[Array]:
    return [methods.log_observation(ssm, data, t, xp, x)]
