"""Couplers for two Gaussian laws.

Reflection is from Lindvall and Rogers (1986), its maximal form from Bou-Rabee, Eberle
and Zimmer (2020), and the modified coupler from Dau and Chopin.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, plain
from ..base.compiling import jit
from ..base.sampling import Seed, make_rng, new_key
from .reflection import MODIFIED, REFLECT, REFLECT_OR_MEET, couple_gaussians, coupler


def modified_lindvall_rogers(
    mu_a: ArrayLike,
    mu_b: ArrayLike,
    sigma_a: ArrayLike,
    sigma_b: ArrayLike,
    rng: Seed = None,
) -> tuple[Array, Array]:
    """Couple Gaussians so that far pairs approach and close pairs meet.

    The noise is reflected as in `lindvall_rogers`. Then a draw that fell where the
    two densities overlap is replaced by one common point of the overlap. The cost is
    fixed, and the covariances may differ.

    Parameters
    ----------
    mu_a, mu_b : (n,) or (n, d) arrays
        The means of `n` pairs.
    sigma_a, sigma_b : float or array
        Noise factors: the covariance is ``sigma @ sigma.T``. Each is a scalar, a
        diagonal of shape (d,) or that of `mu_a`, or a matrix of shape (d, d),
        (1, d, d) or (n, d, d).
    rng : int or numpy.random.Generator, optional
        By default, ``np.random.seed`` fixes the result.

    Returns
    -------
    x_a, x_b : arrays shaped like `mu_a`
        Rows that met are exactly equal.
    """
    return _couple(mu_a, mu_b, sigma_a, sigma_b, MODIFIED, rng)


def lindvall_rogers(
    mu_a: ArrayLike,
    mu_b: ArrayLike,
    sigma_a: ArrayLike,
    sigma_b: ArrayLike,
    rng: Seed = None,
) -> tuple[Array, Array]:
    """Couple Gaussians by reflecting the noise. Pairs approach, but never meet.

    Parameters and results are those of `modified_lindvall_rogers`.
    """
    return _couple(mu_a, mu_b, sigma_a, sigma_b, REFLECT, rng)


def reflection_maximal(
    mu_a: ArrayLike, mu_b: ArrayLike, sigma: ArrayLike, rng: Seed = None
) -> tuple[Array, Array]:
    """Couple Gaussians of equal covariance so that they meet as often as possible.

    Parameters and results are those of `modified_lindvall_rogers`, with one `sigma`.
    """
    return _couple(mu_a, mu_b, sigma, sigma, REFLECT_OR_MEET, rng)


def _couple(
    mu_a: ArrayLike,
    mu_b: ArrayLike,
    sigma_a: ArrayLike,
    sigma_b: ArrayLike,
    how: int,
    rng: Seed,
) -> tuple[Array, Array]:
    mu_a, mu_b = plain(mu_a), plain(mu_b)
    if mu_a.shape != mu_b.shape or mu_a.ndim > 2 or not mu_a.size:
        raise ValueError(
            "mu_a and mu_b must share a shape, (n,) or (n, d), and not be empty; they "
            f"have {mu_a.shape} and {mu_b.shape}."
        )
    n, d = len(mu_a), mu_a[0].size
    factors = [_factors(sigma, mu_a.shape, d) for sigma in (sigma_a, sigma_b)]
    if factors[0].ndim != factors[1].ndim:
        factors = [s if s.ndim == 3 else s[:, :, None] * np.eye(d) for s in factors]
    mean = plain(np.concatenate([mu_a, mu_b]).reshape(2 * n, d).T)
    sigma = plain(np.concatenate(factors).reshape(2 * n, -1).T)
    if not (np.isfinite(mean).all() and np.isfinite(sigma).all()):
        raise ValueError("Means and noise factors must be finite.")
    x, key = np.empty_like(mean), new_key(make_rng(rng))
    if _draw(coupler(), how, mean, sigma, np.arange(n), key, x):
        raise ValueError(
            "A sigma is singular. These couplers need noise on every axis."
        )
    return plain(x.T[:n]).reshape(mu_a.shape), plain(x.T[n:]).reshape(mu_a.shape)


@jit
def _draw(
    coupler: int, how: int, mean: Array, sigma: Array, owner: Array, key: int, x: Array
) -> bool:
    """Fill `x`, and tell whether some noise was singular."""
    return couple_gaussians(coupler, how, mean, sigma, len(owner), owner, key, 0, x)[1]


def _factors(sigma: ArrayLike, shape: tuple[int, ...], d: int) -> Array:
    """Return one factor a pair: (n, d) if diagonal, else (n, d, d)."""
    sigma, n = np.asarray(sigma, dtype=float), shape[0]
    if n == d > 1 and sigma.shape == (d, d):
        raise ValueError(
            f"With {n} pairs in {d} dimensions, a sigma of shape {sigma.shape} could "
            "be one matrix or a diagonal a pair. Pass shape (1, d, d) or (n, d, d)."
        )
    if sigma.shape == shape:
        return sigma.reshape(n, d)
    if sigma.shape in ((), (d,)):
        return np.broadcast_to(sigma, (n, d))
    if sigma.shape in ((d, d), (1, d, d), (n, d, d)):
        return np.broadcast_to(sigma, (n, d, d))
    raise ValueError(
        f"A sigma of shape {sigma.shape} does not fit means of shape {shape}. Pass a "
        "scalar, a diagonal shaped like the means, or (d, d) or (n, d, d) matrices."
    )
