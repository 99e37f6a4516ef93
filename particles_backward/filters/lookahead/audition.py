"""Which guides are needed: run them together, and see which drew the posterior.

Let q be the mixture of all the guides, and q_S that of a set S. Then a filter with only
S has about E[q / q_S] times the variance at each time, where E is the posterior mean.
That is near 1 if S leaves nothing out, and huge if it misses a mode.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...base.arrays import Array, coordinates
from ...base.checks import require_memory
from ...smoothers.diagnostics.coalescence import coalescence
from .pilots import Pilot
from .twisted import TwistedFK

# Particles for each guide, and paths in all: enough to show a mode with 1% of the mass.
_EACH, _PATHS = 150, 200
# On a long series there are fewer, to fit in so many bytes.
_BYTES, _FEWEST = 2**29, 40

# Mass that a set cannot reach costs no more than a bias, which is as much as this ratio
# would cost a usual number of particles.
_OUT_OF_REACH = 2000.0

# Where all paths share one particle, its ratio counts for only this share.
_LONE_DRAW = 0.02

#: The error at any one time may be this many times the root mean square over all times.
LOCAL = 4

# A plain particle is worth so many of a lone guide: it is cheaper, but must resample.
_PLAIN = 1.25

# Guides are too few for the modes if they miss so much mass at this share of the times.
_MISSED, _OFTEN = 0.05, 0.2


class Audition(NamedTuple):
    """Draws from the posterior, and the part that each guide had in them."""

    pilot: Pilot
    states: Array  # (T, M, d)
    parts: Array  # (K, T, M): each guide's term of q, over q
    shared: Array  # (T,): the chance that two of the paths share a particle

    def losses(self, chosen: list[int]) -> Array:
        """Return E[q / q_S] at each time. Guide 0 is the plain move."""
        share = self.parts[chosen].sum(axis=0) * (len(self.parts) / len(chosen))
        return (1 / np.maximum(share, 1 / _OUT_OF_REACH)).mean(axis=1)

    def loss(self, chosen: list[int]) -> float:
        """Return the factor by which they need more particles."""
        losses = self.losses(chosen)
        # Even under the best guide, one draw in 50 may have a ratio of 50. But a state
        # that is really missed shows in the move to it, and again in the move from it.
        local = losses * np.maximum(1 - self.shared, _LONE_DRAW)
        local[:-1] = np.minimum(local[:-1], local[1:])
        return max(losses.mean(), local.max() / LOCAL**2)

    def has_many_modes(self) -> bool:
        """Tell whether the plain move often finds mass that the guides miss."""
        losses = self.losses([*range(1, len(self.parts))])
        return bool(np.mean(losses > _MISSED * _OUT_OF_REACH) > _OFTEN)

    def cheapest(self, price: float, can_be_alone: bool) -> list[int]:
        """Return the guides that need least work, if each of several adds some `price`.

        Several always include the plain move, for safety. The most used come first.
        """

        def work(chosen: list[int]) -> float:
            alone = _PLAIN if chosen == [0] else 1.0
            return self.loss(chosen) * (
                1 + price * len(chosen) if chosen[1:] else alone
            )

        K = len(self.parts)
        sets, kept = [[k] for k in range(K if can_be_alone else 1)], list(range(K))
        while len(kept) > 1:  # drop the one that is missed least
            sets.append(kept)
            fewer = [[j for j in kept if j != k] for k in kept[1:]]
            kept = fewer[np.argmin([self.losses(each).mean() for each in fewer])]
        best = min(sets, key=work)
        return sorted(best, key=lambda k: -self.parts[k].mean())


def audition(fk: TwistedFK, has_density: bool) -> Audition | None:
    """Run a filter with several guides, and smooth it. Return None if it dies."""
    fk.keeps_proposals = True
    K, d = len(fk.learnt) + 1, coordinates(fk.states).shape[1]
    size = fk.T * (8.0 * (d + 3) + 4 * K)  # of one particle's history
    N = K * int(np.clip(_BYTES / (K * size), _FEWEST, _EACH))
    require_memory(
        N * size, f"{K} guides over {fk.T} times", "Cut the series into parts."
    )
    pilot = Pilot(fk, N)
    if pilot.loglik == -np.inf:
        return None
    paths, rows = pilot.smooth("mcmc" if has_density else "genealogy", _PATHS)
    pf, times = pilot.pf, np.arange(len(rows))[:, None]
    logs = pf.fk.twisting.log_proposals.transpose(1, 0, 2)[:, times, rows]
    parts, (_, shared) = special.softmax(logs, axis=0), coalescence(rows, pf.N)
    return Audition(pilot, paths, parts, shared)
