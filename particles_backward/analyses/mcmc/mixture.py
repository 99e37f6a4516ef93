"""Mixtures of Student laws, and a random walk that one shapes.

They are fitted by importance-weighted EM (Hoogerheide, Opschoor and van Dijk, 2012),
and draw from ``np.random``.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...base.arrays import Array

_EM_STEPS = 10

# A fit has so many components at most, and so many draws for each number that it fits.
_MAX_COMPONENTS, _DRAWS_EACH = 8, 4


class Mixture:
    """Component k is ``means[k] + roots[k] @ z``, for a Student z with ``dfs[k]``."""

    def __init__(self, shares: Array, means: Array, roots: Array, dfs: Array) -> None:
        self.shares, self.means, self.roots, self.dfs = shares, means, roots, dfs
        p = means.shape[1]
        self._whiten = np.linalg.inv(roots).transpose(0, 2, 1)
        self._log_heights = (
            np.log(shares)
            - np.linalg.slogdet(roots)[1]
            + special.gammaln((dfs + p) / 2)
            - special.gammaln(dfs / 2)
            - p / 2 * np.log(np.pi * dfs)
        )

    def sample(self, n: int) -> Array:
        """Draw `n` rows."""
        k = np.searchsorted(self.shares.cumsum()[:-1], np.random.random(n))
        z = np.random.standard_normal((n, self.means.shape[1]))
        z *= np.sqrt(self.dfs[k] / np.random.chisquare(self.dfs[k]))[:, None]
        return self.means[k] + np.einsum("nij,nj->ni", self.roots[k], z)

    def log_terms(self, u: Array) -> Array:
        """Return each component's part of the density at some rows, as (k, n) logs."""
        z, dfs = (u - self.means[:, None]) @ self._whiten, self.dfs[:, None]
        falls = (dfs + u.shape[1]) / 2 * np.log1p(np.einsum("kni,kni->kn", z, z) / dfs)
        return self._log_heights[:, None] - falls

    def log_density(self, u: Array) -> Array:
        """Return the log-density at some rows."""
        return np.logaddexp.reduce(self.log_terms(u))

    def random_walk(self, u: Array) -> tuple[Array, float]:
        """Step from `u` in the shape of a component that is near.

        Returns the point, and the log of its chance over that of the way back.
        """

        def log_chances(v: Array) -> Array:
            return special.log_softmax(self.log_terms(v[None])[:, 0])

        there, p = log_chances(u), len(u)
        k = np.argmax(there + np.random.gumbel(size=len(there)))
        # Lengths vary about the best for a normal law, since tails may be narrower.
        length = 2.38 / np.sqrt(p) * np.exp(np.random.uniform(-1.0, 0.5))
        new = u + length * self.roots[k] @ np.random.standard_normal(p)
        return new, there[k] - log_chances(new)[k]


def blend(mixtures: Sequence[Mixture], shares: Sequence[float]) -> Mixture:
    """Return the mixture of some mixtures."""
    parts = [
        (share * m.shares, m.means, m.roots, m.dfs)
        for share, m in zip(shares, mixtures)
    ]
    return Mixture(*map(np.concatenate, zip(*parts)))


def moments(u: Array, W: Array, root: Array) -> tuple[Array, Array]:
    """Return the mean of weighted rows, and a root of their covariance.

    Few rows may span too little, so that is shrunk towards a former `root`.
    """
    mean, shrinkage = W @ u, len(root) * W @ W
    cov = ((u - mean).T * W @ (u - mean) + shrinkage * root @ root.T / 2) / (
        1 + shrinkage
    )
    return mean, np.linalg.cholesky(cov)


def fit_mixture(u: Array, W: Array, root: Array, df: float) -> Mixture:
    """Fit a mixture to weighted rows, whose covariance has about this `root`.

    This is EM, but a component's scale is the covariance of its rows. So each is a
    little wider than its rows, as a proposal should be.
    """
    size, p = 1 / (W @ W), len(root)
    k = int(np.clip(2 * size / (_DRAWS_EACH * (p + 1) * (p + 2)), 1, _MAX_COMPONENTS))
    means, dfs = u[np.random.choice(len(u), k, replace=False, p=W)], np.full(k, df)
    mixture = Mixture(np.full(k, 1 / k), means, np.array([root] * k), dfs)
    for _ in range(_EM_STEPS):
        owned = W * special.softmax(mixture.log_terms(u), axis=0)
        shares = owned.sum(axis=1)
        means = owned @ u / shares[:, None]
        gaps = u - means[:, None]
        squares = (gaps * owned[..., None]).transpose(0, 2, 1) @ gaps
        # One more row's worth of the whole keeps a component from collapsing.
        covs = (squares + root @ root.T / size) / (shares + 1 / size)[:, None, None]
        mixture = Mixture(shares, means, np.linalg.cholesky(covs), dfs)
    return mixture
