"""A polynomial through noisy values, for its derivatives at the origin.

Terms of higher degree are shrunk, by as much as the values bear out. It is written as a
Gaussian process with a polynomial kernel (Rasmussen and Williams, 2006, section 4.2),
so its cost does not depend on the number of terms.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array

# The sd of the coefficients of degrees 0, 1 and 2, in a frame that is roughly right.
_SIZES = np.array([10.0, 3.0, 0.5])

# The next degree is smaller by one of these factors.
_DECAYS = (0.02, 0.06, 0.15, 0.4, 0.8)

# It and the next ones are smaller by these powers of it. A log-likelihood's even terms
# fall slowly, and taking them for zero would overstate its curvature.
_POWERS = np.array([1.0, 1.5, 2.5, 3.0])

# The variances that the noise may have.
_NOISES = np.geomspace(1e-7, 1e3, 61)


class Coefficients(NamedTuple):
    """Their values, and each batch's share in their Monte Carlo error."""

    value: Array  # (features,)
    shares: Array  # (batches, features)
    variance: Array  # (features,): the posterior variance, which counts the bias too


class Regression:
    """A fit to `y` at points `z`.

    Rows of one `batch` share their seed, and so some noise of variance `shared`.
    """

    def __init__(self, z: Array, y: Array, batch: Array, shared: float) -> None:
        self.batch = np.unique(batch, return_inverse=True)[1]
        dots, together, best = z @ z.T, shared * (batch[:, None] == batch), -np.inf
        for decay in _DECAYS:
            sds = np.append(_SIZES, _SIZES[-1] * decay**_POWERS)
            kernel = np.polyval(sds[::-1] ** 2, dots)
            powers, modes = np.linalg.eigh(kernel + together)
            totals = powers.clip(0) + _NOISES[:, None]
            evidence = -((y @ modes) ** 2 / totals + np.log(totals)).sum(axis=1)
            if evidence.max() > best:
                best, self.decay, self.sds = evidence.max(), decay, sds
                self.inverse = modes / totals[evidence.argmax()] @ modes.T
                smoother = kernel @ self.inverse
        self.y = y
        spare = max(1 - np.trace(smoother) / len(y), 0.1)  # of the degrees of freedom
        self.residuals = (y - smoother @ y) / np.sqrt(spare)

    def coefficients(self, features: Array, degree: int) -> Coefficients:
        """Estimate those of some monomials of one degree, given at each point."""
        weights = self.sds[degree] ** 2 * self.inverse @ features
        shares = np.zeros((self.batch.max() + 1, weights.shape[1]))
        np.add.at(shares, self.batch, weights * self.residuals[:, None])
        variance = self.sds[degree] ** 2 * (1 - (weights * features).sum(axis=0))
        return Coefficients(weights.T @ self.y, shares, variance)
