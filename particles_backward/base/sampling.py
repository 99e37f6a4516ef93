"""Random streams, and the draws that compiled loops need.

Compiled code draws from SplitMix64 (Steele, Lea and Flood, 2014). Its i-th number
depends on a key and on i alone, so results do not depend on how a loop is split
among threads. Keys come from a `numpy.random.Generator`, or from ``np.random``.
"""

import ctypes
import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from .compiling import inline, jit, lean
from .turns import turn
from .vectormath import total_of

Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None

_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio
_ONE_BITS = np.float64(1.0).view(np.uint64)
_MT19937_BYTES = 4 * 624 + 4  # its key and its position
_SLOT = 2**32  # the mass of one slot of an alias table


def make_rng(rng: Seed) -> np.random.Generator:
    """Return the generator for an `rng` argument; None follows ``np.random.seed``."""
    if rng is None:
        with turn():
            seed = np.random.randint(2**32, size=4, dtype=np.uint32)
        return np.random.default_rng(seed)
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a non-negative integer or a numpy Generator, not {rng!r}."
        ) from None


def new_key(rng: np.random.Generator | None = None) -> int:
    """Draw the key of a fresh stream from `rng`, or else from ``np.random``."""
    return int((np.random.random() if rng is None else rng.random()) * 2**53)


def new_keys(rng: np.random.Generator, n: int) -> NDArray[Any]:
    """Draw what `n` calls of `new_key` would."""
    return (rng.random(n) * 2**53).astype(np.int64)


@inline
def mix(z: np.uint64) -> np.uint64:
    """Scramble 64 bits."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inline
def bits(key: int, i: int) -> np.uint64:
    """Return the i-th 64 bits of a stream. They can be the key of another."""
    return mix(np.uint64(key) + np.uint64(i) * _GAMMA)


@inline
def skip(key: int, i: int) -> int:
    """Return the key of the same stream, from its i-th number on."""
    return np.int64(np.uint64(key) + np.uint64(i) * _GAMMA)  # type: ignore[return-value]


@inline
def uniform(key: int, i: int) -> Any:
    """Return the i-th number of a stream, in [0, 1)."""
    # Random digits under the exponent of 1.0: unlike a conversion, this vectorises.
    return np.uint64(bits(key, i) >> np.uint64(12) | _ONE_BITS).view(np.float64) - 1.0


@lean
def fill_alias(w: Any, table: Any, work: Any, start: int, stop: int) -> float:
    """Write Walker's alias table for ``w[start:stop]``, and return their sum.

    The high half of ``table[j]`` is the alias of slot j, and the low half is the
    chance to keep j. One word a slot means one cache miss a draw. `work` is scratch
    space as long as `w`. Indices are unsigned, which spares a test on each access.
    """
    one, first, end = np.uint64(1), np.uint64(start), np.uint64(stop)
    total = total_of(w, first, end)
    lift = 1e200 if total < 1e-200 else 1.0  # or else the scale would overflow
    scale = _SLOT * (stop - start) / (total * lift) if total else 0.0
    low, high = first, end - one
    for j in range(first, end):  # light slots to the left, heavy to the right
        mass = int(w[j] * lift * scale + 0.5)
        table[j], work[low], work[high] = mass, j, j
        low += np.uint64(mass < _SLOT)
        high -= np.uint64(mass >= _SLOT)
    donor = first  # if no slot is heavy, all are full up to rounding
    if low < end:
        donor, heavy = low, np.uint64(work[low])
        left = table[heavy]
        for k in range(first, low):
            light = np.uint64(work[k])
            mass = table[light]
            table[light] = np.int64(heavy) * _SLOT + mass
            left -= _SLOT - mass
            while left < _SLOT and donor + one < end:  # the donor became light
                donor += one
                table[heavy] = np.int64(work[donor]) * _SLOT + left
                heavy = np.uint64(work[donor])
                left += table[heavy] - _SLOT
    for k in range(donor, end):
        table[work[k]] = np.int64(work[k]) * _SLOT
    return total


def _type_high_product(context: Any, a: Any, b: Any) -> Any:
    """Multiply two uint64, and return the high 64 bits of the product."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(arg, wide) for arg in args))
        return builder.trunc(builder.lshr(product, wide(64)), args[0].type)

    return types.uint64(types.uint64, types.uint64), generate


_high_product: Any = intrinsic(_type_high_product)


@lean
def from_alias(table: Any, start: int, stop: int, word: np.uint64) -> int:
    """Turn 64 random bits into a draw from ``table[start:stop]``."""
    size = np.uint64(stop - start)
    slot = np.uint64(start) + _high_product(word, size)
    fraction, entry = np.int64((word * size) >> np.uint64(32)), table[slot]
    alias = entry >> 32
    # A mask, not a branch, which would be mispredicted half the time.
    return alias + ((np.int64(slot) - alias) & (fraction - (entry & (_SLOT - 1))) >> 63)


@jit
def draw_within(w: Any, start: Any, groups: Any, key: int) -> NDArray[Any]:
    """For each g in `groups`, draw a place in ``start[g]:start[g + 1]`` by weight."""
    table, work = np.empty(len(w), np.int64), np.empty(len(w), np.uint32)
    for g in range(len(start) - 1):
        fill_alias(w, table, work, start[g], start[g + 1])
    out = np.empty(len(groups), np.int64)
    for i, g in enumerate(groups):
        out[i] = from_alias(table, start[g], start[g + 1], bits(key, i))
    return out


def _ziggurat_edges() -> NDArray[Any]:
    """Return the widths of 256 layers of equal area under exp(-x**2 / 2)."""
    tail = 3.6541528853610088  # Marsaglia and Tsang (2000)
    height = math.exp(-(tail**2) / 2)
    area = tail * height + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    edges = [area / height, tail]
    for _ in range(254):
        height += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(height)))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-(_EDGES**2) / 2)


@inline
def _ziggurat_point(word: np.uint64) -> tuple[Any, float]:
    layer = word & np.uint64(255)
    return layer, (np.int64(word) >> 11) * 2.0**-52 * _EDGES[layer]


@jit
def _normal_from_edge(word: np.uint64) -> float:
    """Finish a ziggurat draw whose first point fell outside its layer's core."""
    key, i = word, 1
    while True:
        layer, x = _ziggurat_point(word)
        above = np.int64(layer) + 1
        if abs(x) < _EDGES[above]:
            return x
        while layer == 0:  # the tail, by rejection from an exponential
            excess = -math.log1p(-uniform(key, i)) / _EDGES[1]
            if -2.0 * math.log1p(-uniform(key, i + 1)) > excess**2:
                return math.copysign(_EDGES[1] + excess, x)
            i += 2
        y = _HEIGHTS[layer] + uniform(key, i) * (_HEIGHTS[above] - _HEIGHTS[layer])
        if y < math.exp(-0.5 * x * x):
            return x
        word = bits(key, i + 1)
        i += 2


@inline
def normal(key: int, i: int) -> float:
    """Return the i-th number of a stream as a standard normal."""
    word = bits(key, i)
    layer, x = _ziggurat_point(word)
    return x if abs(x) < _EDGES[layer + np.uint64(1)] else _normal_from_edge(word)


@jit
def fill_normal(key: np.uint64, first: int, out: Any, n: int) -> None:
    """Write `n` of a stream's `normal` numbers, from number `first` on."""
    state, one = np.uint64(key) + np.uint64(first) * _GAMMA, np.uint64(1)
    for i in range(n):
        word = mix(state)
        layer, x = _ziggurat_point(word)
        out[i] = x
        if not abs(x) < _EDGES[layer + one]:
            out[i] = _normal_from_edge(word)
        state += _GAMMA


@jit
def _seed_numba(seed: int) -> None:
    np.random.seed(seed)


@contextmanager
def global_stream(rng: Seed) -> Iterator[None]:
    """Make code that draws from ``np.random`` follow `rng`, then restore the state."""
    if rng is None:
        with turn():  # or it would draw from the stream of a call in another thread
            yield
        return
    seed = make_rng(rng).integers(2**32, size=5)
    with borrowed_stream():
        np.random.seed(seed[:4])
        _seed_numba(seed[4])  # numba has a state of its own, for "ssp" resampling
        yield


@contextmanager
def borrowed_stream() -> Iterator[None]:
    """Let code draw from ``np.random``, and then put its state back."""
    with turn():
        state = np.random.get_state()
        try:
            yield
        finally:
            np.random.set_state(state)


def stream_mark() -> Any:
    """Return a value that changes with ``np.random``'s state. get_state is slow."""
    source = np.random.get_bit_generator()
    if type(source) is np.random.MT19937:
        return _memory_of(source).raw
    return repr(source.state)


@functools.lru_cache(maxsize=1)  # which also keeps the source alive
def _memory_of(source: Any) -> Any:
    return (ctypes.c_char * _MT19937_BYTES).from_address(source.ctypes.state_address)
