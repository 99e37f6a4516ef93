"""The warm-up of a chain: find the posterior, a filter for it, and a proposal."""

import numpy as np
from scipy import special

from ..base.arrays import Array
from ..reading.data import Series
from ..reading.joint import INVALID
from .likelihood import plain_filters
from .pmmh import Chain
from .priors import Prior
from .sizing import CLIMBING, SAMPLING, Need, choose
from .sketch import Sketch

# Steps in a stage, for each parameter and one more, and the stages at most.
_APPROACH_STEPS, _APPROACH_STAGES = 20, 45
_ADAPT_STEPS, _ADAPT_STAGES = 15, 10

# The share of proposals that come from the tails, in the warm-up and after it.
_EXPLORING, _GUARDING = 0.6, 0.15


def warm_up(prior: Prior, data: Series) -> Chain:
    """Return a chain that has found the posterior, and its settings."""
    chain = _Learner(prior, data)
    chain.adapt(chain.approach(chain.start()))
    return chain.fixed()


class _Learner(Chain):
    """A chain that changes its settings, and remembers every estimate that it makes."""

    def __init__(self, prior: Prior, data: Series) -> None:
        super().__init__(prior)
        self.data, self.variance = data, 25.0  # of the log-likelihood; at first a guess
        self.seen: list[tuple[Array, float, float]] = []

    def fixed(self) -> Chain:
        chain = Chain(self.prior)
        for name in Chain.__annotations__:
            setattr(chain, name, getattr(self, name))
        return chain.packed()

    def _note(self, u: Array, value: float) -> None:
        self.seen.append((u, value, min(self.variance, 25.0)))

    def start(self) -> Array:
        """Begin at the best of some draws from the prior. Return a step's shape."""
        fault: Exception | None = None
        self.value, tried = -np.inf, 0
        for self.N in 100, 500, 2000:
            draws = self.prior.sample(20)
            for u in draws:
                try:
                    with np.errstate(all="ignore"):
                        self.filters = plain_filters(self.prior.space, u, self.data)
                except INVALID as error:
                    fault = error
                    continue
                self.visit(u, self.value)
                fault = self.filters.fault or fault
            tried += len(draws)
            if self.value > -np.inf:
                self.seen.clear()  # a poor filter's values would mislead the sketch
                low, high = np.percentile(draws, [25, 75], axis=0)
                return np.diag(np.maximum((high - low) / 4, 1e-12))
        raise ValueError(
            f"The likelihood is zero at each of {tried} draws from the prior. Check "
            f"that the prior and the model can give these data. {fault or ''}"
        )

    def approach(self, root: Array) -> Array:
        """Climb by a random walk that learns its own shape (Vihola, 2012)."""
        p, before = len(self.u), -np.inf
        for _ in range(_APPROACH_STAGES):
            self._choose_filter(self.u, np.array([self.u] * 4), CLIMBING)
            values, refusals = [], 0
            for _ in range(_APPROACH_STEPS * (p + 1)):
                z = np.random.standard_normal(p)
                threshold = self.value - np.random.standard_exponential()
                moved = self.visit(self.u + root @ z, threshold)
                root = root + np.outer(root @ z, z) * (moved - 0.3) / (2 * z @ z)
                refusals = 0 if moved else refusals + 1
                if moved:
                    self.filters.follow(self._pf)
                elif refusals % 6 == 0:  # a lucky estimate must not hold the walk back
                    self.visit(self.u)
                values.append(self.value)
            # In the posterior, the log-density varies by about the square root of p.
            middle, end = (np.mean(part) for part in np.array_split(values, 4)[1::2])
            if end < max(middle, before) + 1 + np.sqrt(p):
                break
            before = end
        return root

    def adapt(self, root: Array) -> None:
        """Sample and fit the proposal in turn, until its jumps gain no more."""
        p, rates = len(self.u), []
        sketch = Sketch(self.u, 0.6 * np.sqrt(p) * root)
        sketch.learn(*map(np.array, zip(*self.seen)))
        for stage in range(_ADAPT_STAGES):
            if stage % 3 == 0:
                points = self._typical(8)
                self._choose_filter(sketch.centre, points, SAMPLING)
            self.proposal = sketch.proposal(_EXPLORING)
            self.visit(self.u)
            jumps = []
            for k in range(_ADAPT_STEPS * (p + 1)):
                moved = self.step(jump := k % 4 > 0)
                jumps += [moved] * jump
            rates.append(sum(jumps) / len(jumps))
            sketch.learn(*map(np.array, zip(*self.seen)))
            if stage and _has_settled(rates, self.variance):
                break
        self.proposal = sketch.proposal(_GUARDING)
        self.jumping = 0.85 if np.mean(rates[-2:]) > 0.1 else 0.5
        for _ in range(10):
            self.step(np.random.random() < self.jumping)

    def _typical(self, n: int) -> Array:
        """Return some of the latest points that were not far below the top."""
        u, values, _ = map(np.array, zip(*self.seen))
        return np.resize(
            u[values > values.max() - 3 - len(self.u)][-n:], (n, len(self.u))
        )

    def _choose_filter(self, u: Array, points: Array, need: Need) -> None:
        u = u if self.prior.log_density(u) > -np.inf else self.u
        old = self.filters, self.N, self.variance
        choice = choose(self.prior.space, self.data, u, points, need)
        self.filters, self.N, self.variance = choice.filters, choice.N, choice.variance
        if not self.visit(self.u):
            self.filters, self.N, self.variance = old
            self.seen[-1] = self.u, self.value, 25.0


def _has_settled(rates: list[float], variance: float) -> bool:
    """Tell from each stage's acceptance rate whether more stages would be wasted."""
    perfect = 2 * special.ndtr(-np.sqrt(variance / 2))  # the rate of exact proposals
    stalled = len(rates) > 3 and 0.2 < max(rates[-2:]) < max(rates[:-2]) + 0.03
    return stalled or min(rates[-2:]) > 0.4 * perfect
