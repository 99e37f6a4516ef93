"""The maximal coupling of any two laws that have densities."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.checks import count
from ..base.sampling import Seed, global_stream
from ..reading.laws.atoms import log_ratio
from ..reading.laws.dispatch import rvs

# A pair at distance TV enters the rejection loop with probability TV and stays for
# 1 / TV trials. So proper densities pass this limit for about one pair in 1e8.
_MAX_TRIALS = 10**8


def rejection_maximal(
    dist_a: Any, dist_b: Any, size: int | None = None, rng: Seed = None
) -> tuple[Array, Array]:
    """Couple two distributions so that they meet with probability 1 - TV.

    The cost is random, and high for laws that are nearly, but not quite, equal.

    Parameters
    ----------
    dist_a, dist_b : particles.distributions.ProbDist
        Laws with ``rvs`` and a normalised ``logpdf``. Their parameters may be arrays
        with one entry a pair.
    size : int, optional
        The number of pairs. By default, the length of those arrays.
    rng : int or numpy.random.Generator, optional
        By default, ``np.random.seed`` fixes the result.

    Returns
    -------
    x_a, x_b : arrays of length `size`
    """
    with global_stream(rng):
        n = count("size", _batch_size(dist_a, dist_b) if size is None else size)
        return couple_by_rejection(
            dist_a, dist_b, n, lambda _: (dist_a, dist_b, np.arange(n))
        )


def _batch_size(*laws: Any) -> int:
    try:
        return max(np.size(law.logpdf(law.rvs())) for law in laws)
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError("Pass size, the number of pairs, for these laws.") from error


def couple_by_rejection(
    dist_a: Any, dist_b: Any, n: int, retry: Callable[[Array], tuple[Any, Any, Array]]
) -> tuple[Array, Array]:
    """Couple `n` pairs maximally.

    ``retry(waiting)`` returns both laws for a batch of trials, and the pair that each
    trial belongs to. The batch must give each waiting pair equally many.
    """
    x_a, meets = _draw_and_test(dist_a, dist_b, n)
    x_b, waiting, trials = x_a.copy(), ~meets, 0
    while waiting.any():
        rows = np.flatnonzero(waiting)
        law_a, law_b, pair = retry(rows)
        x, in_overlap = _draw_and_test(law_b, law_a, len(pair))
        accepted = waiting[pair] & ~in_overlap
        x_b = x_b.astype(np.result_type(x_b, x), copy=False)
        done, first = np.unique(pair[accepted], return_index=True)
        x_b[done], waiting[done] = x[accepted][first], False
        trials += np.count_nonzero(pair == rows[0])
        if trials > _MAX_TRIALS:
            raise RuntimeError(
                "The maximal coupling does not finish. Check that each logpdf is the "
                "normalised density of what rvs draws."
            )
    return x_a, x_b


def _draw_and_test(own: Any, other: Any, n: int) -> tuple[Array, Array]:
    """Draw a point under one density's graph; tell whether it is under the other."""
    x = rvs(own, n)
    with np.errstate(all="ignore"):
        ratio = log_ratio(other, own, x, n)
    if np.shape(ratio) != (n,) or np.isnan(ratio).any():
        raise ValueError(
            "To couple two laws, each logpdf must give one number, not NaN, for each "
            "draw of either law. Return -inf for an impossible value."
        )
    return x, -np.random.standard_exponential(n) <= ratio
