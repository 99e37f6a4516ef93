"""The warm-up of a chain: find the posterior, a filter for it, and a proposal.

Each stage proposes from a surrogate of the posterior, and then refits the surrogate to
all estimates so far. Until enough of them are high, the surrogate is of a tempered
posterior, whose log-likelihood is divided by a temperature (as in Neal, 2001). So it
shrinks from the prior by degrees.
"""

import numpy as np

from ...base.arrays import Array
from ...reading.calls.joint import INVALID
from ...reading.data.series import Series
from ..parameters.likelihood import best_filters, plain_filters
from ..parameters.priors import Prior
from .edges import blind_edge
from .hierarchy import Hierarchy
from .pmmh import Chain, Visit
from .proposal import Scale
from .sizing import SAMPLING, TEMPERING, Budget, Sizing, anchor, choose, size
from .surrogate import EXPLORING, Surrogate

# For each parameter and one more: the steps in a stage, and the estimates to be high.
_STEPS, _HIGH = 15, 8

# Stages at most, on the way to the posterior and then in it.
_HOT_STAGES, _COLD_STAGES = 30, 10

# The share of proposals that come from the tails: where the surrogate is in doubt, and
# where it has settled.
_GUARDING, _SURE = 0.15, 0.08

# It has settled at this `agreement`. At the second it is fair, if it stops gaining.
_AGREED, _FAIR = 0.35, 0.15

# The variance that an estimated log-likelihood is given if nothing is known of it.
_POOR = 25.0

# The share of independent proposals in the end: if the surrogate has settled, if they
# are accepted at more than this rate, and if not. Random-walk steps free a stuck chain.
_NEARLY_ALL, _FAIR_RATE, _MOSTLY, _HALF = 0.95, 0.1, 0.85, 0.5

# Draws from the surrogate that show where the posterior is.
_TYPICAL = 300

# So many of them mark its edges. More would reach into the surrogate's own heavy tails.
_EDGE = 40

# Steps after the last change, so that the final filter has its say on the start.
_LAST_STEPS = 10


def warm_up(prior: Prior, data: Series) -> Chain:
    """Return a chain that has found the posterior, and its settings."""
    chain = Chain(prior)
    tuner = _Tuner(chain, data)
    tuner.temper()
    tuner.settle()
    tuner.reach()
    tuner.borrow()
    hierarchy = Hierarchy(prior)
    chain.hierarchy = hierarchy if hierarchy.parents else None
    for _ in range(_LAST_STEPS):
        chain.step()
    return chain.packed()


class _Tuner:
    """Changes the settings of a chain, and remembers every estimate that it makes."""

    def __init__(self, chain: Chain, data: Series) -> None:
        self.chain, self.prior, self.data = chain, chain.prior, data
        self.p = len(self.prior.space.labels)
        self.variance = _POOR  # of the current filter's log-likelihood
        self.seen: list[tuple[Array, float, float, float]] = []
        space, draws = self.prior.space, self._start()
        self._first_draws = draws
        scales = [Scale(), Scale(space)] if space.bounded.any() else [Scale()]
        self.surrogate = Surrogate(scales, chain.u, draws)

    def _remember(self, estimate: Visit | None) -> bool:
        """Keep an estimate, and tell whether the chain moved to it."""
        if estimate is None:
            return False
        u, log_prior, loglik, accepted = estimate
        self.seen.append((u, log_prior, loglik, min(self.variance, _POOR)))
        return accepted

    def _start(self) -> Array:
        """Move to the best of some draws from the prior, and return them."""
        chain, tried = self.chain, 0
        fault: Exception | None = None
        for N in 100, 500, 2000:
            chain.N, draws = N, self.prior.sample(20)
            for u in draws:
                try:
                    with np.errstate(all="ignore"):
                        chain.filters = plain_filters(self.prior.space, u, self.data)
                except INVALID as error:
                    fault = error
                    continue
                self._remember(chain.visit(u, threshold=chain.value))
                fault = chain.filters.fault or fault
            tried += len(draws)
            if chain.value > -np.inf:
                return draws
        raise ValueError(
            f"The likelihood is zero at each of {tried} draws from the prior. Check "
            f"that the prior and the model can give these data. {fault or ''}"
        )

    def temper(self) -> None:
        """Run stages with cheap filters until the temperature has fallen to 1."""
        for _ in range(_HOT_STAGES):
            if self._refit() == 1:
                break
            here = self.chain.u
            self._choose_filter(here, np.array([here] * 4), TEMPERING)
            self._stage(_GUARDING)

    def settle(self, keep_filter: bool = False) -> None:
        """Run stages until the surrogate gains no more, and fix the proposal."""
        rates: list[float] = []
        agreements: list[float] = []
        while len(rates) < _COLD_STAGES and not _has_settled(agreements):
            if len(rates) % 3 == 0 and not keep_filter:
                self._choose_filter(self.surrogate.centre, self._typical(8), SAMPLING)
            rates.append(self._stage(EXPLORING))
            self._refit()
            agreements.append(self.surrogate.agreement)
        sure, fair = agreements[-1] > _AGREED, np.mean(rates[-2:]) > _FAIR_RATE
        self.chain.proposal = self.surrogate.proposal(_SURE if sure else _GUARDING)
        mostly = _NEARLY_ALL if sure else _MOSTLY
        self.chain.independent_share = mostly if fair else _HALF

    def reach(self) -> None:
        """Change to a twisted filter, if a plain one is blind beyond what it has found.

        The filter was chosen at points that it had found itself, which flatter it.
        """
        chain, points = self.chain, self._typical(8)
        if chain.filters.twisted:
            return
        draws = self.surrogate.sample(_EDGE)
        edge = blind_edge(chain, draws, chain.value)
        filters = edge and best_filters(self.prior.space, edge.u, self.data, True)
        if filters and filters.twisted:
            self._adopt(size(filters, points, SAMPLING))
            self._forget_low_values()
            self.settle(keep_filter=True)

    def borrow(self) -> None:
        """Spare twisted filters their learning, if that pays."""
        if self.chain.filters.twisted:
            draws, points = self.surrogate.sample(_TYPICAL), self._typical(12)
            self._adopt(anchor(self.chain.filters, draws, points, SAMPLING))

    def _stage(self, wide: float) -> float:
        """Take some steps, and return the acceptance rate of the independent ones."""
        chain = self.chain
        chain.proposal = self.surrogate.proposal(wide)
        self._remember(chain.visit(chain.u))  # a lucky estimate must not hold it back
        independent = np.arange(_STEPS * (self.p + 1)) % 4 > 0
        accepted = [self._remember(chain.step(kind)) for kind in independent]
        return np.array(accepted)[independent].mean()

    def _refit(self) -> float:
        """Fit the surrogate to all that has been seen, and return its temperature."""
        u, priors, logliks, variances = map(np.array, zip(*self.seen))
        best = np.sort((priors + logliks)[logliks > -np.inf])[::-1]
        drop = best[0] - best[min(_HIGH * (self.p + 1), len(best) // 2)]
        # Nearly all draws from a normal law are within 4 + p of its top.
        temperature = max(1.0, drop / (4 + self.p))
        tempered = priors + logliks / temperature
        self.surrogate.learn(u, tempered, variances / temperature**2)
        return temperature

    def _typical(self, n: int) -> Array:
        """Return the latest `n` points that the posterior could well have given."""
        u, priors, logliks, _ = map(np.array, zip(*self.seen))
        high = u[priors + logliks > self._high()]
        return np.resize(high[-n:], (n, self.p))

    def _high(self) -> float:
        """Return a log posterior that most of the posterior's draws are above."""
        return max(prior + loglik for _, prior, loglik, _ in self.seen) - 2 - self.p

    def _choose_filter(self, u: Array, points: Array, budget: Budget) -> None:
        """Change to the filter that suits some points, and has learnt at `u`."""
        u = u if self.prior.log_density(u) > -np.inf else self.chain.u
        had_modes = self.chain.filters.has_modes
        choice = choose(self.prior.space, self.data, u, points, budget)
        if had_modes and not choice.filters.has_modes:  # they still matter elsewhere
            choice = size(self.chain.filters, points, budget)
        self._adopt(choice)
        if self.chain.filters.has_modes and not had_modes:
            self._forget_low_values()
            for v in self._first_draws:
                self._remember(self.chain.visit(v, threshold=self.chain.value))
            self._refit()

    def _forget_low_values(self) -> None:
        """Those of a poorer filter may be false."""
        high = self._high()
        self.seen = [each for each in self.seen if each[1] + each[2] > high]

    def _adopt(self, choice: Sizing) -> None:
        """Change to a filter, unless it fails at the chain."""
        chain = self.chain
        before = chain.filters, chain.N
        chain.filters, chain.N = choice.filters, choice.N
        estimate = chain.visit(chain.u)
        if estimate.accepted:
            self.variance = choice.variance
            self._remember(estimate)
        else:
            chain.filters, chain.N = before


def _has_settled(agreements: list[float]) -> bool:
    """Tell from each stage's `Surrogate.agreement` whether more would be wasted."""
    stalled = len(agreements) > 5 and _FAIR < agreements[-1] < max(agreements[:-2])
    return stalled or (len(agreements) > 1 and agreements[-1] > _AGREED)
