"""The chances of a `Categorical` or a `Mixture`, which must add up to 1.

`particles` does not check. Its samplers then cut the excess off the last outcomes while
its densities keep it, so a filter and a smoother would follow two different models.
"""

import numpy as np
from particles import distributions as dists

from ...base.arrays import Array
from ...base.interfaces import Law
from ...tracing import Noise, is_traced, within
from .parameters import as_array, density_family, fitted, sampler_family
from .ranges import Unusual, require

_SLACK = 1e-6  # in their sum: single precision rounds by a tenth of this
_ROUNDING = 1e-9  # what is left of 1 may be so far below zero

_ATTRIBUTES = {dists.Categorical: "p", dists.Mixture: "pk"}


def read(p: Array, n: int) -> Array:
    """Return chances for a density: one row, or one for each of `n` particles."""
    p = _rows(p, n)
    if not is_traced(p):
        _check(p)
        return p
    total = p.sum(axis=-1)
    total = within(np.where(total == total, total, 1.0), 1 - _SLACK, 1 + _SLACK)
    return p + 0.0 * total[..., None]  # which makes the check part of the result


def choose(p: Array, noise: Noise) -> Array:
    """Draw an outcome for each particle."""
    p = _rows(p, noise.n)
    if is_traced(p):
        p = require(p, -_ROUNDING)
    elif (p < -_ROUNDING).any():  # the samplers of particles would take it for zero
        raise ValueError(f"A chance is {np.nanmin(p):g}. Keep all between 0 and 1.")
    edges = p.cumsum(axis=-1)
    return noise.outcome(p, edges, require(edges[..., -1], 1 - _SLACK, 1 + _SLACK))


def chance_of(k: Array, p: Array) -> Array:
    """Return that of outcome `k`, which is one number or one for each particle."""
    chosen = (k[:, None] if k.ndim else k) == np.arange(p.shape[-1])
    return np.where(chosen, p, 0.0).sum(axis=-1)


def check_law(law: Law) -> None:
    """Raise if a stock method is about to use chances that do not add up."""
    for family in {density_family(law), sampler_family(law)} & _ATTRIBUTES.keys():
        _check(np.atleast_1d(np.asarray(getattr(law, _ATTRIBUTES[family]), float)))


def _rows(p: Array, n: int) -> Array:
    p = as_array(p, n)
    if not p.ndim:
        raise Unusual
    return fitted(p, n, p.shape[-1])


def _check(p: Array) -> None:
    """Let rows with NaN pass: they are those of lost particles."""
    if p.ndim == 1 and abs(sum(p.tolist()) - 1) <= _SLACK:  # the usual case, quickly
        return
    totals = p @ np.ones(p.shape[-1])  # much quicker than a sum along a short axis
    wrong = abs(totals - 1) > _SLACK
    if np.count_nonzero(wrong):
        row = p[wrong][0]
        listed = np.array2string(row, separator=", ", threshold=12)
        raise ValueError(
            f"The chances {listed} add up to {row.sum():.8g}, not 1. Correct them, or "
            "divide them by their sum. In a matrix of moves, each row must add up to 1."
        )
