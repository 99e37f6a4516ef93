"""Checks that the density in hand is that of the moves which the filter made."""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array, coordinates, take
from ...tracing import Watch
from ..laws.dispatch import NoDensityError

LogFactor = Callable[[int, Array, Array], Array]

# Pairs in a trial call.
_PAIRS = 8

# A log-weight this far behind is never drawn: 2e-22 of the time.
_RULED_OUT = 50.0

# A sum of terms with random signs passes this many times its norm with a chance of
# 2 exp(-18), or 3e-8 (Hoeffding).
_SURELY_NOT_CHANCE = 6.0


def draws_at_random(density: LogFactor, t: int, xp: Array, x: Array) -> bool:
    """Tell whether evaluating `density` draws random numbers."""
    n = min(len(xp), len(x), _PAIRS)
    try:
        with np.errstate(all="ignore"), Watch() as watch:
            first, second = (density(t, xp[:n].copy(), x[:n].copy()) for _ in range(2))
    except NoDensityError:
        return False
    return watch.drew or not np.array_equal(first, second, equal_nan=True)


def hides_atom(density: LogFactor, t: int, xp: Array, x: Array) -> bool:
    """Tell whether moves stay put or else are continuous, unbeknown to `density`.

    A density that knows of that atom all but rules out other ancestors for those that
    stayed. Atoms elsewhere than at the previous state go unseen.
    """
    before, after = coordinates(xp), coordinates(x)
    for old, new in zip(before.T, after.T) if before.shape == after.shape else ():
        stayed, fresh = np.flatnonzero(old == new), new[old != new]
        continuous = len(fresh) and len(set(fresh)) == len(fresh)
        if not (len(stayed) and continuous and np.all(np.floor(fresh) < fresh)):
            continue
        others = np.flatnonzero(old != old[stayed[0]])[:_PAIRS]
        if not len(others) or np.isin(fresh, old).any():
            continue
        ancestors = np.append(stayed[0], others)
        with np.errstate(all="ignore"):
            values = density(t, xp[ancestors], x[stayed[:1].repeat(len(ancestors))])
        if values[1:].max() > values[0] - _RULED_OUT:
            return True
    return False


def holds_factor(
    logpt: LogFactor, bare: LogFactor, factor: LogFactor, t: int, Xp: Array, x: Array
) -> bool | None:
    """Tell whether `logpt` is the `bare` transition with `factor`, or without it.

    Terms in x alone do not matter, so each x meets several ancestors. None is neither.
    """
    picks = np.linspace(0, 1, _PAIRS)
    xp = take(Xp, np.tile((picks * (len(Xp) - 1)).astype(int), _PAIRS))
    x = take(x, (picks * (len(x) - 1)).astype(int).repeat(_PAIRS))
    with np.errstate(all="ignore"):
        try:
            whole, move = logpt(t, xp, x), bare(t, xp, x)
        except NoDensityError:
            return None
        extra, observation = whole - move, factor(t, xp, x)
        possible = np.isfinite(move).reshape(_PAIRS, -1)
        for answer, rest in (False, extra), (True, extra - observation):
            impossible = answer & (whole == -np.inf) & (observation == -np.inf)
            rest = rest.reshape(_PAIRS, -1)
            used = possible & ~impossible.reshape(_PAIRS, -1)
            rows = [row[k] for row, k in zip(rest, used) if k.any()]
            size = 1e-8 * (1 + np.abs(whole[np.isfinite(whole)]).max(initial=0))
            if rows and all(np.ptp(row) <= size for row in rows):
                return answer
    return None


def differ_in_law(moves: list[tuple[Array, Array, Array]]) -> bool:
    """Tell whether, in triples ``(xp, x, fresh)``, the last two have different laws.

    If not, swapping them is harmless, so any contrast between them has a random sign.
    """
    triples = [np.array([coordinates(X) for X in triple]) for triple in moves]
    triples = [a[:, np.isfinite(a).all(axis=(0, 2))] for a in triples]
    # Each time is centred by amounts that a swap leaves as they are.
    xp, x, fresh = np.hstack([a - a[1:].mean(axis=(0, 1)) for a in triples if a.size])
    side, both, past = np.sign(x - fresh), (x + fresh) / 2, xp - xp.mean(axis=0)
    slope = (both * past).sum(axis=0) / ((past * past).sum(axis=0) + 1e-300)
    signs = np.hstack([side, side * np.sign(past), side * np.sign(both - slope * past)])
    norm = np.sqrt(np.count_nonzero(signs, axis=0))
    return bool(np.any(np.abs(signs.sum(axis=0)) > _SURELY_NOT_CHANCE * norm))
