"""Paths that the model's own moves make from a given noise, and what they cost.

The noise may react to the state, as in the forward pass of iLQR (Tassa, Erez and
Todorov, 2012). That feedback keeps a path near its plan even if the moves are unstable.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, plain
from ...base.compiling import jit
from ...reading.calls.joint import TRIAL_FAULTS
from ...tracing.program import Program, load, play, store
from .dynamics import GaussianMoves, NoisyMoves
from .linearisation import Lineariser

# The initial noise of the calm paths. Zero gives the prior's median, and the others
# reach into a prior whose median is absurd, such as Gamma(0.001, 0.001).
_STARTS = np.linspace(-3.5, 3.5, 15)


class Cost(NamedTuple):
    """What learning lowers. Costs compare by their first field, and then the second."""

    misses: float  # observations that the path makes impossible
    energy: float  # minus the log-density of its noise and of the other observations

    def is_well_below(self, other: "Cost") -> bool:
        """Tell whether it is lower by over 1. Draws from a posterior differ by that."""
        return Cost(self.misses, self.energy + 1) < other


class Path(NamedTuple):
    """The standard normals of each step, the states that they give, and their cost."""

    cost: Cost
    noise: Array  # (T, r)
    states: Array  # (T, d)


class Plans(NamedTuple):
    """For each of n paths, ``z[t] = noise[t] + gain[t] @ (x[t-1] - centre[t-1])``."""

    noise: Array  # (T, n, r)
    gain: Array  # (T, r, d)
    centre: Array  # (T, d)


def calmest(lineariser: Lineariser, centre: Array) -> Path | None:
    """Return the best path that has no noise after its start.

    A vague prior scatters a pilot's particles, but does not move its own median. The
    `centre` holds states of every step, at which the model is defined.
    """
    (T, d), r = centre.shape, lineariser.moves.width
    noise = np.zeros((T, len(_STARTS), r))
    noise[0] = _STARTS[:, None]
    with np.errstate(all="ignore"):
        return cheapest(lineariser, Plans(noise, np.zeros((T, r, d)), centre))


def cheapest(lineariser: Lineariser, plans: Plans) -> Path | None:
    """Follow some plans, and return the best path; None if the model fails on all."""
    try:
        noise, states, lost = _roll_out(lineariser.moves, plans)
        x = states[:: lineariser.nsteps]
        logs = lineariser.likelihood(0, np.dstack([np.concatenate([x[:1], x[:-1]]), x]))
    except (*TRIAL_FAULTS, IndexError):  # one wild plan must not spoil the others
        if plans.noise.shape[1] == 1:
            return None
        halves = np.array_split(plans.noise, 2, axis=1)
        paths = [cheapest(lineariser, plans._replace(noise=half)) for half in halves]
        return min(filter(None, paths), key=lambda path: path.cost, default=None)
    possible = np.isfinite(logs)
    misses = np.where(lost, np.inf, (~possible).sum(axis=0))
    energy = np.einsum("tnr,tnr->n", noise, noise) / 2 - logs.sum(0, where=possible)
    k = np.lexsort([energy, misses])[0]
    if lost[k]:
        return None
    return Path(Cost(misses[k], energy[k]), noise[:, k], states[:, k])


def _roll_out(
    moves: GaussianMoves | NoisyMoves, plans: Plans
) -> tuple[Array, Array, Array]:
    """Return the noise, the states, and which paths have left the model's domain.

    Such a path goes on from the centre, so that the model never gets a NaN.
    """
    noise, gain, centre = plans.noise.copy(), plain(plans.gain), plain(plans.centre)
    (T, n, _), d = noise.shape, centre.shape[1]
    states, lost = np.empty((T, n, d)), np.zeros(n, bool)
    if isinstance(moves, GaussianMoves):
        width, noisy = d, np.array(moves.noisy, np.int64)
    else:
        width, noisy = d + moves.draws, np.empty(0, np.int64)
    t = 0
    while t < T:
        if t:
            noise[t] += (states[t - 1] - centre[t - 1]) @ gain[t].T
        x = moves.step(t, states[t - 1], noise[t]) if t else moves.begin(noise[0])
        sound = np.isfinite(x).all(axis=1)
        states[t], t = np.where(sound[:, None], x, centre[t]), t + 1
        lost |= ~sound
        if program := moves.batch.program:  # it goes on for as long as it can
            t = _play(program, t, width, noisy, gain, centre, noise, states, lost)
    return noise, states, lost


@jit
def _play(
    program: Program,
    start: int,
    width: int,
    noisy: Array,
    gain: Array,
    centre: Array,
    noise: Array,
    states: Array,
    lost: Array,
) -> int:
    """Do the same steps by a program, and return the first time that it cannot do.

    It takes `width` inputs, of x and then z. It gives the new state, or for a Gaussian
    move a mean, and then the root for the `noisy` coordinates.
    """
    (T, n, r), d, k = noise.shape, states.shape[2], len(noisy)
    inputs, out = np.empty((n, d + r)), np.empty((n, d + k * k))
    for t in range(start, T):
        for i in range(n):
            for j in range(d):
                inputs[i, j] = states[t - 1, i, j]
            for m in range(r):
                z = noise[t, i, m]
                for j in range(d):
                    z += gain[t, m, j] * (states[t - 1, i, j] - centre[t - 1, j])
                inputs[i, d + m] = z
        load(program.registers, np.int64(0), inputs[:, :width], np.int64(0), n)
        if not play(program, t, n, np.int64(0), np.int64(0)):
            return t
        store(program.registers, width, out, np.int64(0), n)
        for i in range(n):
            for m in range(r):
                noise[t, i, m] = inputs[i, d + m]
            for j in range(k):
                for m in range(k):
                    out[i, noisy[j]] += out[i, d + j * k + m] * noise[t, i, m]
            sound = True
            for j in range(d):
                sound &= abs(out[i, j]) < np.inf
            for j in range(d):
                states[t, i, j] = out[i, j] if sound else centre[t, j]
            lost[i] |= not sound
    return T
