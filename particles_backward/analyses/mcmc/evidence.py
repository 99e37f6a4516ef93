"""The marginal likelihood, by importance sampling from the chains' proposals.

A filter's unbiased estimate takes the place of the likelihood. That is the IS-squared
of Tran, Scharth, Pitt and Kohn (2014).
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...base.arrays import Array
from .pmmh import Chain

# Draws from each chain's proposal in a round.
_ROUND = 250

# Rounds go on until the error is this small, for so many draws at least and at most.
_ERROR, _FEWEST, _MOST = 0.025, 1000, 40_000

# No filter runs where the log prior is this far below that of every posterior draw.
_ABSURD = 20.0


def log_evidence(
    chains: Sequence[Chain], draws: Array, affordable: float
) -> tuple[float, float]:
    """Return it and its error, given the `draws`, by about so many runs at most."""
    prior, logs, n = chains[0].prior, list[float](), 0
    lowest = prior.log_densities(draws).min() - _ABSURD
    while True:
        for chain in chains:
            # Those that fall outside the bounds are dropped here, and count as zeros.
            u, n = chain.proposal.sample(_ROUND), n + _ROUND
            priors = prior.log_densities(u)
            u, priors = u[priors > lowest], priors[priors > lowest]
            logliks = [chain.filters.run(point, chain.N)[0] for point in u]
            densities = [each.proposal.log_density(u) for each in chains]
            mixture = special.logsumexp(densities, axis=0) - np.log(len(chains))
            logs += list(priors + logliks - mixture)
            chain.filters.fault = None
        W = special.softmax(logs)
        error = float(np.sqrt(max(W @ W - 1 / n, 0.0)))
        if n >= _FEWEST and (error <= _ERROR or n >= min(affordable, _MOST)):
            return float(special.logsumexp(logs) - np.log(n)), error
