"""Learn a twisting, and keep it only if pilot runs show that it helps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, as_states, common_type, converted, coordinates
from ...base.checks import require_memory
from ...base.interfaces import Model
from ...base.warning import warn
from ...reading.calls.joint import TRIAL_FAULTS
from ...reading.calls.noises import require_steerable
from ...reading.data.series import Series
from ...reading.laws.substeps import count_substeps
from ..feynman_kac import Bootstrap
from .approximation import MAX_ROUNDS, ROUGH, Approximation, approximate, distance
from .linearisation import Lineariser
from .pilots import N_PILOT, Pilot, first_guess, is_multimodal, misses_mass
from .rollout import calmest
from .twisted import TwistedFK, twisted_by

#: Beyond this many coordinates learning takes too long, so the filter is plain.
MAX_DIMENSION = 50

# Where the likelihood has several modes, twisting must gain this much to be preferred.
_HOPELESS = 20.0
# That is seldom, so it gets few rounds to show it.
_FEW_ROUNDS = 4

# States that show a model's types, and that a trace is checked on.
_FEW_STATES = 8


class Trial(NamedTuple):
    """A filter, why it is twisted or is not, and its pilot run if it had one."""

    fk: TwistedFK
    reason: str
    pilot: Pilot | None
    by_pilots: bool = False  # whether it is plain only since that pilot did better


def try_twisting(ssm: Model, data: Series, earlier: Sequence[Trial] = ()) -> Trial:
    """Return the better of the twisted and the plain filter, or raise `CannotSteer`.

    If learning ends where it did in an `earlier` trial, its filter is used.
    """
    untwisted = read_model(ssm, data)
    d, nsteps = coordinates(untwisted.states).shape[1], max(count_substeps(ssm), 1)
    if d > MAX_DIMENSION:
        warn(
            "too many coordinates",
            f"With over {MAX_DIMENSION} coordinates, the filter is not steered.",
        )
        reason = f"the state has {d} coordinates, and steering stops at {MAX_DIMENSION}"
        return Trial(untwisted, reason, None)
    require_memory(
        64.0 * len(data) * (nsteps * (2 * d + 1) ** 2 + N_PILOT * (d + 3) / 4),
        f"Steering {d} coordinates over {len(data)} times",
        "Cut the series into parts, or use pb.Bootstrap.",
    )
    plain = Pilot(Bootstrap(ssm, data))
    X, W = plain.clouds() if plain.alive else _prior_cloud(untwisted.states)

    def back_off(reason: str) -> Trial:
        return Trial(untwisted, reason, plain)

    try:
        lineariser = Lineariser(ssm, data, varied(untwisted.states, X, W))
        untwisted.has_dirac = len(data) > 1 and lineariser.moves.is_rigid()
        multimodal = is_multimodal(lineariser, X, W)
        rounds = _FEW_ROUNDS if multimodal else MAX_ROUNDS
        guess = lineariser.moves.start(first_guess(X, W, len(data)))
        calm = calmest(lineariser, guess.mean[:, d:])
        found = approximate(lineariser, guess, rounds, rival=calm)
        known = _same_as(found, earlier)
        twisted = known.fk if known else twisted_by(lineariser, found)
        pilot = (known and known.pilot) or Pilot(twisted, store_history=False)
    except (
        *TRIAL_FAULTS,
        IndexError,
        TypeError,
    ) as error:  # at states that no particle would visit
        return back_off(f"learning failed ({error})")
    if found is None:
        return back_off(
            "learning failed, since the model is undefined near its own particles"
        )

    if pilot.variance < plain.variance and not pilot.beats(plain):
        plain.repeat()  # it may have been lucky
    if not pilot.beats(plain):
        reason = f"steering did not help: {_compare(pilot, plain)}"
        return Trial(untwisted, reason, plain, by_pilots=True)

    gain, guess = pilot.loglik - plain.loglik, found.guess.observed(nsteps)
    if (multimodal and gain < _HOPELESS) or misses_mass(plain, X, W, guess, gain):
        return back_off(
            "the posterior has several modes, and steering would keep only one"
        )
    if multimodal:
        warn(
            "several modes",
            "The likelihood has several modes. The look-ahead filter follows one, "
            "and a plain filter does far worse. Compare runs with other seeds.",
        )
    reason = f"it learnt in {found.rounds} rounds; {_compare(pilot, plain)}"
    return Trial(twisted, reason, pilot)


def read_model(ssm: Model, data: Series) -> TwistedFK:
    """Return the filter with no twisting, or raise `CannotSteer`."""
    fk = TwistedFK(ssm, data)
    fk.states = first = fk.M0(_FEW_STATES)
    if fk.T > 1:
        require_steerable(ssm, first)
        later = fk.M(1, first)
        fk.states = converted(later, common_type([first.dtype, later.dtype]))
    return fk


def varied(states: Array, X: Array, W: Array) -> Array:
    """Return as many states, from a pilot's clouds at times all along the series."""
    times = np.linspace(0, len(X) - 1, len(states) + 1)[1:].round().astype(int)
    return (
        as_states(X[times, W[times].argmax(axis=1)], states) if len(X) > 1 else states
    )


def _same_as(found: Approximation | None, trials: Sequence[Trial]) -> Trial | None:
    for trial in trials:
        known = trial.fk.approximation
        if found and known and distance(known.guess, found.guess) < ROUGH:
            return trial
    return None


def _prior_cloud(states: Array) -> tuple[Array, Array]:
    """Stand in for the clouds of a pilot that lost all at the first observation."""
    return coordinates(states)[None], np.full((1, len(states)), 1 / len(states))


def _compare(pilot: Pilot, plain: Pilot) -> str:
    even = "more" if pilot.variance < plain.variance else "no more"
    return (
        f"in pilot runs its weights were {even} even than the plain filter's, and "
        f"its log-likelihood was {pilot.loglik:.1f} against {plain.loglik:.1f}"
    )
