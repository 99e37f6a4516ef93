"""The approximating linear Gaussian model: linearise and solve until nothing moves.

This is iterated posterior linearisation (García-Fernández, Svensson and Särkkä, 2017).
Vihola, Helske and Franks (2020) twist a filter by such a model. Full steps can diverge,
so learning has two stages, each with an objective that none of its rounds can worsen.

1. Far from the posterior, it is the `Cost` of a path that the model can make. The line
   search of iLQR lowers it, towards a mode.
2. Near it, the mean matters and not the mode. The objective is then the length of the
   next step, as in Deuflhard's natural monotonicity test.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, all_finite
from .guess import Guess
from .linear import Linear, Solution, solve
from .linearisation import Lineariser
from .rollout import Path, Plans, cheapest

MAX_ROUNDS = 40

#: The guess has settled when its means, in standard deviations, and its log standard
#: deviations move by less than this in root mean square, and five times this anywhere.
SETTLED = 0.05
#: Guesses that differ by less than this twist a filter about equally well. At 0.5,
#: sharp observations with heavy tails gave half as much variance again.
ROUGH = 0.35

# The shares of a step that the first stage tries. Over 1 speeds it down an exponential.
_SHARES = np.array([4, 2, 1, 0.7, 0.5, 1 / 4, 1 / 8, 1 / 16])
# These are tried next. Where the likelihood is straight, only the prior bounds a step,
# which may then be too long by as much as the prior's variance.
_SLIVERS = 0.25 ** np.arange(3, 27)

# A fit is false if it asks for a longer step than this, and earns only a sliver of it.
# A shorter one may fail by rights, since it aims at the mean and not at the mode.
_BOLD = 1.0

# In the second stage, shorter steps than this share would not settle in `MAX_ROUNDS`.
_MOST_DAMPED = 0.25

# Rounds in which the states are held, while the noise finds the steps between them.
_HELD_ROUNDS = 4


class Approximation(NamedTuple):
    """A linear `model` of offsets from `centre`, its `solution`, the next `guess`."""

    centre: Array
    model: Linear
    solution: Solution
    guess: Guess
    rounds: int


class _Round(NamedTuple):
    """A guess, what was `found` from it, and the `step` between the two."""

    guess: Guess
    found: Approximation | None
    step: float
    number: int


def approximate(
    lineariser: Lineariser,
    guess: Guess,
    rounds: int = MAX_ROUNDS,
    settled: float = SETTLED,
    rival: Path | None = None,
    until: Callable[[Guess], bool] = lambda guess: False,
) -> Approximation | None:
    """Improve a guess for up to `rounds` rounds. Return None if no fit succeeds.

    If a `rival` path clearly beats the first step's, learning goes on from that. It
    stops early at a guess that passes `until`.
    """

    def is_done(last: _Round) -> bool:
        is_over = last.step <= settled or last.number >= rounds
        return is_over or bool(last.found and until(last.found.guess))

    with np.errstate(all="ignore"):
        near = _descend(lineariser, _play(lineariser, guess, 1), is_done, rival)
        return _settle(lineariser, near, is_done)


def _play(lineariser: Lineariser, guess: Guess, number: int) -> _Round:
    found = _linearise_and_solve(lineariser, guess, number)
    step = distance(guess, found.guess) if found else np.inf
    return _Round(guess, found, step, number)


def _descend(
    lineariser: Lineariser,
    last: _Round,
    is_done: Callable[[_Round], bool],
    rival: Path | None,
) -> _Round:
    """Lower the cost of a path until it is at a mode. Return the last sound round."""
    sound, path, narrow = last, None, False
    while not is_done(last):
        new, earned = _line_search(lineariser, last.guess, last.found, path)
        is_false = not earned and last.step > _BOLD
        if rival and (new is None or rival.cost.is_well_below(new.cost)):
            new, is_false = rival, True
            lineariser.used = None  # it was found at a guess that is given up
        is_idle = new and path and not new.cost.is_well_below(path.cost)
        if new is None or (is_idle and (narrow or not is_false)):
            break
        # Differences over a narrow guess are derivatives, whose step leads downhill.
        path, narrow, rival = new, is_false, None
        spread = last.found.guess if last.found else last.guess
        guess = spread.along(path.states, path.noise, narrow)
        last = _play(lineariser, guess, last.number + 1)
        sound = last if last.found else sound
    return sound._replace(number=last.number)


def _settle(
    lineariser: Lineariser, best: _Round, is_done: Callable[[_Round], bool]
) -> Approximation | None:
    """Keep a step if the one after it would be shorter, and else halve it."""
    share, number = 1.0, best.number
    while best.found and not is_done(best._replace(number=number)):
        number += 1
        new = _play(lineariser, best.guess.towards(best.found.guess, share), number)
        if new.step < best.step:
            best = new
        elif (share := share / 2) < _MOST_DAMPED:
            break
    return best.found and best.found._replace(rounds=number)


def _line_search(
    lineariser: Lineariser, guess: Guess, fit: Approximation | None, path: Path | None
) -> tuple[Path | None, bool]:
    """Return a path that costs no more, and whether it took more than a sliver."""
    if fit is None:
        return path, False
    gain, aim = fit.solution.gain[..., :-1], fit.solution.gain[..., -1]
    guessed = np.zeros_like(aim) if guess.noise is None else guess.noise[:, 0]
    now = path.noise if path else guessed
    for shares in _SHARES, _SLIVERS:
        noise = now[:, None] + shares[:, None] * (aim - now)[:, None]
        new = cheapest(lineariser, Plans(noise, gain, fit.centre))
        if new and (path is None or new.cost < path.cost):
            return new, shares is _SHARES
    return path, False


def through(lineariser: Lineariser, observed: Guess) -> Guess:
    """Fill in the sub-steps and the noise that lead to a guess at the observed states.

    About zero noise, a step with heavy tails would seem unable to reach them.
    """
    guess, d, nsteps = lineariser.moves.start(observed), lineariser.d, lineariser.nsteps
    for _ in range(0 if guess.noise is None else _HELD_ROUNDS):
        with np.errstate(all="ignore"):
            found = _linearise_and_solve(lineariser, guess, 1)
        if found is None or found.guess.noise is None:
            break
        states = found.guess.mean[:, d:].copy()
        states[::nsteps] = observed.mean[:, d:]
        guess = guess.along(states, found.guess.noise[:, 0], narrow=False)
    return guess


def approximate_nearby(lineariser: Lineariser, guess: Guess) -> Approximation | None:
    """Make two full rounds, from a guess that is nearly right.

    The first follows the states, and the second the curvature where they have gone.
    """
    with np.errstate(all="ignore"):
        first = _linearise_and_solve(lineariser, guess, 1)
        return first and _linearise_and_solve(lineariser, first.guess, 2)


def _linearise_and_solve(
    lineariser: Lineariser, guess: Guess, rounds: int
) -> Approximation | None:
    return solved(lineariser, guess, lineariser.fit(guess), rounds)


def solved(
    lineariser: Lineariser,
    guess: Guess,
    model: Linear,
    rounds: int,
    foresight: Array | float = 1.0,
) -> Approximation | None:
    """Solve a `model` that was fitted about a guess. Return None if that fails."""
    solution = solve(model, foresight)
    if not (all_finite(solution.mean) and all_finite(solution.cov)):
        return None
    if not lineariser.complete:  # it can still twist, but has left out some data
        solution = solution._replace(loglik=-np.inf)
    centre = guess.mean[:, lineariser.d :]
    noise = None if guess.noise is None else solution.noise()
    posterior = Guess(guess.mean + solution.mean, solution.cov, guess.unit, noise)
    return Approximation(centre, model, solution, posterior, rounds)


def distance(old: Guess, new: Guess) -> float:
    """Measure a change of guess, as `SETTLED` says."""
    d = len(old.unit)
    floor = 1e-6 * old.unit + 1e-11 * np.abs(old.mean[:, d:])  # for noiseless states
    old_sd, new_sd = old.sd() + floor, new.sd() + floor
    shifts = (new.mean - old.mean)[:, d:] / new_sd
    moves = np.hypot(shifts, np.log(old_sd / new_sd))
    return max(np.sqrt(np.mean(moves**2)), moves.max() / 5)
