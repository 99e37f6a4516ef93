"""The approximating linear Gaussian model: linearise and solve until nothing moves.

This is iterated posterior linearisation (García-Fernández, Svensson and Särkkä, 2017).
Vihola, Helske and Franks (2020) twist a filter by such a model.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, all_finite
from .guess import Guess, pairs_of
from .linear import Linear, Solution, solve
from .linearisation import Lineariser

MAX_ROUNDS = 40

# A step counts as smaller than another below this share of it. Learning is given up
# after this many rounds with no smaller step than before.
_PROGRESS, _PATIENCE = 0.9, 8

# Shorter steps than this share would not settle within `MAX_ROUNDS`.
_MOST_DAMPED = 0.25

#: The guess has settled when its means, in standard deviations, and its log standard
#: deviations move by less than this in root mean square, and five times this anywhere.
SETTLED = 0.05
#: Guesses that differ by less than this twist a filter about equally well.
ROUGH = 0.5

# Heavy tails grow so fast in their noise that it may move only this far in a round.
_STRIDE = 1.0

# The shares of a step that are tried at each time.
_SHARES = 0.5 ** np.arange(8)


class Approximation(NamedTuple):
    """A linear `model` of offsets from `centre`, its `solution`, the next `guess`."""

    centre: Array
    model: Linear
    solution: Solution
    guess: Guess
    rounds: int


def approximate(
    lineariser: Lineariser,
    guess: Guess,
    rounds: int = MAX_ROUNDS,
    settled: float = SETTLED,
) -> Approximation | None:
    """Improve a guess for up to `rounds` rounds. Return None if the first one fails."""
    found, damping = None, 1.0
    changes: list[float] = []
    with np.errstate(all="ignore"):
        for done in range(1, rounds + 1):
            latest = _linearise_and_solve(lineariser, guess, done)
            if latest is None:
                break
            found = latest
            changes.append(distance(guess, found.guess))
            if done == rounds or changes[-1] < settled or _has_stalled(changes):
                break
            # Steps that do not shrink are taken to swing about the answer.
            if done > 2 and changes[-1] > _PROGRESS * changes[-2]:
                damping = max(damping / 2, _MOST_DAMPED)
            shares = damping * _trusted(lineariser, guess, found)
            guess = _towards(guess, found.guess, shares, damping)
    return found


def approximate_nearby(lineariser: Lineariser, guess: Guess) -> Approximation | None:
    """Make two full rounds, from the guess of a model that is nearly the same.

    The first follows the states, and the second the curvature where they have gone.
    """
    with np.errstate(all="ignore"):
        first = _linearise_and_solve(lineariser, guess, 1)
        return first and _linearise_and_solve(lineariser, first.guess, 2)


def _linearise_and_solve(
    lineariser: Lineariser, guess: Guess, rounds: int
) -> Approximation | None:
    model = lineariser.fit(guess)
    solution = solve(model)
    if not (all_finite(solution.mean) and all_finite(solution.cov)):
        return None
    if not lineariser.complete:  # it can still twist, but has left out some data
        solution = solution._replace(loglik=-np.inf)
    centre = guess.mean[:, lineariser.d :]
    noise = None if guess.noise is None else solution.noise()
    posterior = Guess(guess.mean + solution.mean, solution.cov, guess.unit, noise)
    return Approximation(centre, model, solution, posterior, rounds)


def _has_stalled(changes: list[float]) -> bool:
    earlier, recent = changes[: -_PATIENCE - 1], changes[-_PATIENCE - 1 :]
    return bool(earlier) and min(recent) > _PROGRESS * min(earlier)


def distance(old: Guess, new: Guess) -> float:
    """Measure a change of guess, as `SETTLED` says."""
    d = len(old.unit)
    floor = 1e-6 * old.unit + 1e-8 * np.abs(old.mean[:, d:])  # for states with no noise
    old_sd, new_sd = old.sd() + floor, new.sd() + floor
    shifts = (new.mean - old.mean)[:, d:] / new_sd
    moves = np.hypot(shifts, np.log(old_sd / new_sd))
    return max(np.sqrt(np.mean(moves**2)), moves.max() / 5)


def _trusted(lineariser: Lineariser, guess: Guess, found: Approximation) -> Array:
    """Return for each time how much of a step the fitted likelihood can be trusted for.

    Towards a large count, for one, a quadratic overshoots by far.
    """
    nsteps = lineariser.nsteps
    mean, potential = (
        guess.observed(nsteps).mean[:, None],
        found.model.potential[::nsteps],
    )
    step = found.solution.mean[::nsteps, None].copy()
    step[..., : lineariser.d] *= nsteps == 1
    points = lineariser.rounded(mean + _SHARES[:, None] * step)
    true, offsets = lineariser.likelihood(0, points), points - mean
    slope, bend = potential[:, -1:, :-1], potential[:, :-1, :-1]
    gain = -(offsets * (slope + offsets @ bend / 2)).sum(axis=2)
    at_start = -potential[:, -1, -1:] / 2
    fair = true - at_start >= gain - 1 - np.abs(gain) / 2  # half the promise, less one
    # Where the likelihood is undefined at the start, any change is welcome.
    otherwise = np.where((slope * step).sum(axis=(1, 2)) == 0, 1.0, _SHARES[-1])
    shares = np.where(fair.any(axis=1), _SHARES[fair.argmax(axis=1)], otherwise)
    return np.append(shares[0], shares[1:].repeat(nsteps))


def _towards(old: Guess, new: Guess, shares: Array, damping: float) -> Guess:
    """Move each state by the lesser share of the two steps that involve it."""
    d, noise = len(old.unit), None
    shares = np.minimum(shares, np.append(shares[1:], 1.0))
    states = old.mean[:, d:] + shares[:, None] * (new.mean - old.mean)[:, d:]
    if old.noise is not None:
        change = shares[:, None, None] * (new.noise - old.noise)
        noise = old.noise + change.clip(-_STRIDE, _STRIDE)
    cov = old.cov + damping * (new.cov - old.cov)
    return Guess(pairs_of(states), cov, old.unit, noise)
