"""Steer only through the hard stretches of a series, such as the weeks before a crash.

A linear model may fit a long series badly in a few places, and then steering is refused
for all of it. Here the fit is made about a smoother's own moments, and keeps only the
observations of the stretches where a pilot gains by them. Any psi gives a valid filter.
"""

import numpy as np
from scipy import ndimage

from ...base.arrays import Array
from ...reading.calls.joint import TRIAL_FAULTS
from ...reading.data.series import series_of
from ..feynman_kac import Bootstrap
from .approximation import solved
from .guess import Guess
from .linearisation import Lineariser
from .pilots import Pilot, guess_of
from .trial import Trial, read_model, varied
from .twisted import twisted_by

# The smoother gives the states, and these rounds find the noise that leads to them.
_ROUNDS = 3

# Steering harms where it doubles the variance that so many times around add, as the
# mean of a few pilots shows it. It is dropped there, and tried again without.
_HARM, _AROUND, _PILOTS, _TRIES = 2.0, 33, 3, 4


def steer_stretches(
    plain: Bootstrap, pilot: Pilot, mean: Array, variance: Array, hard: Array
) -> Trial | None:
    """Return a filter that is steered through some `hard` times, if it gains by that.

    The `pilot` is the plain filter's. The smoothed moments have shape (T, d).
    """
    ssm, data, T = plain.ssm, series_of(plain), len(mean)
    try:
        states = varied(read_model(ssm, data).states, mean[:, None], np.ones((T, 1)))
        lineariser = Lineariser(ssm, data, states)
        with np.errstate(all="ignore"):
            guess = _with_noise(lineariser, guess_of(mean, variance, T))
            return guess and _without_harm(lineariser, guess, pilot, hard)
    except (*TRIAL_FAULTS, IndexError, TypeError):  # where no particle would go
        return None


def _without_harm(
    lineariser: Lineariser, guess: Guess, plain: Pilot, times: Array
) -> Trial | None:
    model, before = lineariser.fit(guess), _local_variance(plain)
    for _ in range(_TRIES):
        model.potential[:: lineariser.nsteps][~times] = 0.0
        found = solved(lineariser, model, guess, _ROUNDS)
        if found is None or not times.any():
            return None
        fk = twisted_by(lineariser, found)
        pilot = Pilot(fk, store_history=False)
        after = _local_variance(pilot)
        if (harmed := times & (after > _HARM * before)).any():
            times = times & ~harmed
        elif after[times].sum() < before[times].sum() and not pilot.is_far_below(plain):
            reason = f"steering helped only at {times.sum()} hard times"
            return Trial(fk, reason, pilot)
        else:
            break
    return None


def _local_variance(pilot: Pilot) -> Array:
    more = [Pilot(pilot.pf.fk, store_history=False) for _ in range(_PILOTS - 1)]
    excess = np.nan_to_num(
        [each.excess for each in (pilot, *more)], nan=1.0, posinf=1.0
    )
    return ndimage.uniform_filter1d(excess.mean(axis=0), _AROUND)


def _with_noise(lineariser: Lineariser, observed: Guess) -> Guess | None:
    """Fill in the noise and the sub-steps between the smoothed states."""
    guess, d, nsteps = lineariser.moves.start(observed), lineariser.d, lineariser.nsteps
    for _ in range(0 if guess.noise is None else _ROUNDS - 1):
        found = solved(lineariser, lineariser.fit(guess), guess, 1)
        if found is None or found.guess.noise is None:
            return None
        states = found.guess.mean[:, d:].copy()
        states[::nsteps] = observed.mean[:, d:]
        guess = guess.along(states, found.guess.noise[:, 0], narrow=False)
    return guess
