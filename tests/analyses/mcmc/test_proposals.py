from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from particles_backward.analyses.mcmc import pmmh
from particles_backward.analyses.mcmc.mixture import Mixture
from particles_backward.analyses.mcmc.proposal import Proposal, Scale
from particles_backward.analyses.mcmc.surrogate import Surrogate
from particles_backward.analyses.parameters.space import Space

ROOTS = np.array([[[0.3, 0.0], [0.1, 0.2]], [[2.0, 0.0], [-1.0, 1.0]]])
MEANS = np.array([[-0.5, 0.0], [1.0, 0.5]])
MIXTURE = Mixture(np.array([0.3, 0.7]), MEANS, ROOTS, np.array([8.0, 1.5]))
BOUNDED = Scale(Space(dict, {"a": (), "b": ()}, {"a": (0, None), "b": (-1, 2)}))
BOTH = Proposal([(Scale(), MIXTURE), (BOUNDED, MIXTURE)], np.array([0.3, 0.7]))


def test_the_density_of_a_mixture():
    u = np.random.default_rng(0).normal(size=(20, 2))
    parts = zip(MIXTURE.shares, MEANS, ROOTS, MIXTURE.dfs)
    exact = sum(
        w * stats.multivariate_t(m, R @ R.T, df).pdf(u) for w, m, R, df in parts
    )
    np.testing.assert_allclose(MIXTURE.log_density(u), np.log(exact))


def test_each_row_of_a_sample_has_the_law_of_the_whole():
    np.random.seed(1)
    samples = [BOTH.sample(20) for _ in range(1000)]
    for row in 0, -1:
        column = [u[row, 0] for u in samples]
        assert stats.ks_2samp(column, np.vstack(samples)[:, 0]).pvalue > 0.01


def standard_chain(run):
    """Return a chain whose prior is standard normal."""

    def logs(u):
        return -(u * u).sum(axis=-1) / 2

    chain = pmmh.Chain(SimpleNamespace(log_density=logs, log_densities=logs))
    chain.filters, chain.N, chain.proposal = SimpleNamespace(run=run), 1, BOTH
    return chain


@pytest.mark.parametrize("independent", [True, False])
def test_a_move_leaves_a_law_invariant(independent):
    np.random.seed(1)
    draws = np.random.standard_normal((2500, 2))
    start, chain = draws.copy(), standard_chain(lambda u, N, for_paths: (0.0, None))
    for u in draws:
        chain.visit(u.copy())
        for _ in range(3):
            chain.step(independent)
        u[:] = chain.u
    assert (draws != start).mean() > 0.4
    for values in *draws.T, draws.sum(axis=1) / 2**0.5:
        assert stats.kstest(values, "norm").pvalue > 0.01
    assert stats.kstest(((draws - MEANS[0]) ** 2).sum(1), "ncx2", (2, 0.25))[1] > 0.01


@pytest.mark.slow
def test_judging_the_prior_first_is_exact_and_spares_the_model(monkeypatch):
    def run(u, N, for_paths):
        assert u @ u < 100
        return u[0] + np.random.normal(0, 0.5), None

    np.random.seed(1)
    monkeypatch.setattr(pmmh, "_DRASTIC", 0.2)
    chain = standard_chain(run)
    chain.visit(np.zeros(2))
    draws = np.array([(chain.step(k % 2), chain.u)[1] for k in range(15_000)])
    np.testing.assert_allclose(draws.mean(axis=0), [1, 0], atol=0.15)
    np.testing.assert_allclose(draws.std(axis=0), 1, atol=0.1)


def test_a_surrogate_finds_a_normal_law_from_values_beside_it():
    np.random.seed(1)
    sd, u = np.array([1e-3, 1.0, 50.0]), np.random.standard_normal((60, 3))
    law = stats.multivariate_normal(np.ones(3), 0.4 * np.eye(3) + 0.6)
    surrogate = Surrogate([Scale()], np.zeros(3), u * sd)
    surrogate.learn(u * sd, law.logpdf(u), np.zeros(60))
    root = surrogate._mixtures[0].root / sd[:, None]
    np.testing.assert_allclose(surrogate.centre / sd, law.mean, atol=0.1)
    np.testing.assert_allclose(root @ root.T, law.cov, atol=0.12)


def test_a_surrogate_follows_a_ridge_that_is_straight_on_the_natural_scale():
    np.random.seed(1)
    space = Space(dict, {"a": (), "b": ()}, {"a": (0, None), "b": (0, None)})
    law = stats.multivariate_normal([1, 1], [[0.1, -0.0999], [-0.0999, 0.1]])
    theta = np.abs(law.rvs(60) + np.random.normal(0, 0.02, (60, 2)))
    u = np.log(theta)
    surrogate = Surrogate([Scale(), Scale(space)], u[0], u)
    for _ in range(2):
        surrogate.learn(u, law.logpdf(theta) + u.sum(axis=1), np.zeros(60))
    proposal = surrogate.proposal(0.01)
    sums = np.exp(proposal.sample(1000)).sum(axis=1)
    assert proposal.shares[1] > 0.7 and np.mean(abs(sums - 2) < 0.05) > 0.8


def test_a_surrogate_keeps_to_where_the_density_is_positive():
    np.random.seed(1)
    u = 1.5 * np.random.standard_normal((80, 1))
    surrogate = Surrogate([Scale()], np.ones(1), u)
    surrogate.learn(u, stats.expon.logpdf(u[:, 0]), np.zeros(80))
    assert np.mean(surrogate.proposal(0.15).sample(1000) > 0) > 0.8
