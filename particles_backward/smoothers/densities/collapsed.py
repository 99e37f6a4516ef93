"""The backward weights after a Rao-Blackwellised filter.

A path has its linear part drawn at the later time. An ancestor is weighed by the
density of that whole state, with its own linear part integrated out. Once one is
chosen, that part is drawn given the later state (Fong, Godsill, Doucet and West, 2002).
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.compiling import inline
from ...base.sampling import bits, fill_normal
from ...base.structs import (
    Address,
    Floats,
    Ints,
    Packed,
    Routine,
    after,
    caller,
    struct,
    unpack,
)
from ...filters.collapsed.bank import (
    FLOOR,
    LANES,
    LOG_WEIGHT,
    SHOCK,
    Bank,
    gather,
    lanes,
    load,
    meet,
    observe,
    predict,
    register,
)
from ...filters.collapsed.setup import Setup
from ..blocks.step import DONE, EVERY, INVALID, NO_FUNCTION, Density, Function, Step
from .functions import BATCH

# A state that has no noise is met only up to rounding: some tens of units in the last
# place of its largest coordinate. So much noise is added, alike for all ancestors.
_ROUNDING, _LEAST = 2.0**-46, 1e-150

# Kernels number their streams from 0.
_STREAM = 2**40


@struct
class _Paths(NamedTuple):
    bank: Bank
    meet: Address
    X: Floats  # (T, M, d): whole states, from the model's time `start`
    start: int
    js: Ints  # a lane's ancestor and target
    targets: Ints


def density_of(setup: Setup, paths: Array, start: int) -> Density:
    """Return one thread's density, for `paths` that `draw_earlier` fills in."""
    own = Packed(
        _Paths(setup.bank(), _meet, paths, start, *np.zeros((2, LANES), np.int64))
    )
    return Density(Function(_of_pairs, own, BATCH), NO_FUNCTION, None)


def _meets(data: int, step: Step, n: int, keeps_past: int) -> int:
    """Condition the ancestors in the lanes on their targets, and weigh them."""
    own = unpack(data, _Paths)
    b, move, sight = own.bank, own.bank.move, own.bank.sight
    load(b, step.past.X, own.js, n)
    x = after(own.X, ((step.t - own.start) * step.total + step.first) * b.d)
    for k in range(b.d):
        gather(after(x, k), b.d, own.targets, n, register(move, b.d + k))
    latent = after(step.x, b.width - move.latents - sight.latents)
    for eq in move, sight:
        for k in range(eq.latents):
            gather(latent, b.width, own.targets, n, register(eq, eq.latents_in + k))
            latent = after(latent, 1)
    if not predict(b, step.t, n, 0, 0, keeps_past + b.sees_past > 0):
        return INVALID
    _set_floor(b)
    for k in range(move.rows):
        meet(b, move.first + k, register(move, b.d + move.places[k]))
    if not b.sees_past:
        return DONE
    for at in range(move.first * b.columns, sight.first * b.columns):
        b.is_used[at] = 0  # those rows are known now
    return DONE if observe(b, step.t, n, 0, 0) else INVALID


@inline
def _set_floor(b: Bank) -> None:
    floor = lanes(b.scratch, FLOOR)
    for i in range(b.n[0]):
        floor[i] = _LEAST
    for k in range(b.move.rows):
        x = register(b.move, b.d + b.move.places[k])
        for i in range(b.n[0]):
            floor[i] = max(floor[i], _ROUNDING * abs(x[i]))


_meet, _call_meet = Routine(_meets), caller(_meets)


@Routine
def _of_pairs(
    data: int, step: Step, js: Ints, targets: Ints, n: int, out: Floats
) -> int:
    own, N = unpack(data, _Paths), step.past.N
    logs, is_rows = lanes(own.bank.scratch, LOG_WEIGHT), js[0] == EVERY
    for first in range(0, n, LANES):
        size = min(LANES, n - first)
        for i in range(size):
            q = first + i
            own.js[i] = q % N if is_rows else js[q]
            own.targets[i] = targets[q // N if is_rows else q]
        if _call_meet(own.meet, (data, step, size, 0)) != DONE:
            return INVALID
        for i in range(size):
            out[first + i] = logs[i] if logs[i] == logs[i] else -np.inf
    return DONE


@Routine
def draw_earlier(data: int, step: Step, ancestors: Ints) -> int:
    """Write the whole states of the time before, given each target's ancestor."""
    own = unpack(data, _Paths)
    b, shock = own.bank, lanes(own.bank.scratch, SHOCK)
    for first in range(0, step.n, LANES):
        n, number = min(LANES, step.n - first), step.first + first
        for i in range(n):
            own.js[i], own.targets[i] = ancestors[first + i], first + i
        if _call_meet(own.meet, (data, step, n, 1)) != DONE:
            return INVALID
        for c in range(b.columns):
            is_drawn = False
            for row in range(b.linear):
                if not b.is_used[row * b.columns + c]:
                    continue
                if not is_drawn:
                    fill_normal(bits(step.key, _STREAM + c), number, shock, b.n[0])
                z, loading = lanes(b.mean, row), lanes(b.root, row * b.columns + c)
                is_drawn = True
                for i in range(b.n[0]):
                    z[i] += loading[i] * shock[i]
        out = after(own.X, ((step.t - 1 - own.start) * step.total + number) * b.d)
        for i in range(n):
            for k in range(b.d):
                out[i * b.d + k] = step.past.X[own.js[i] * b.width + k]
            for row in range(b.linear):
                out[i * b.d + b.move.places[row]] = b.mean[row * LANES + i]
    return DONE


def draw_last(rows: Array, setup: Setup, rng: np.random.Generator) -> Array:
    """Return the states of some particles, with their linear parts drawn anew."""
    d, linear = setup.d, list(setup.part.linear)
    states, at = rows[:, :d].copy(), d + len(linear)
    shocks = rng.standard_normal((len(rows), len(linear)))
    for k, place in enumerate(linear):
        loadings, at = rows[:, at : at + k + 1], at + k + 1
        states[:, place] = rows[:, d + k] + np.sum(
            loadings * shocks[:, : k + 1], axis=1
        )
    return states
