import numpy as np
import pytest
from particles import distributions as dists
from scipy import stats

import particles_backward as pb
from particles_backward.coupling import (
    lindvall_rogers,
    meeting_rates,
    modified_lindvall_rogers,
    reflection_maximal,
    rejection_maximal,
)
from tests.tools import assert_law
from tests.zoo import AR, OU

n = 60_000


def assert_gaussian(x, mu, sigma):
    z = np.linalg.solve(sigma, (x - mu).T)
    for values in (*z, z.sum(axis=0) / np.sqrt(len(z))):
        assert stats.kstest(values, "norm").pvalue > 1e-5
    assert stats.kstest((z**2).sum(axis=0), "chi2", (len(z),)).pvalue > 1e-5


def assert_share(flags, p):
    assert_law([flags.sum(), (~flags).sum()], [p, 1 - p])


@pytest.mark.slow
@pytest.mark.parametrize("coupler", [lindvall_rogers, modified_lindvall_rogers])
@pytest.mark.parametrize("d", [1, 2, 14])
@pytest.mark.parametrize("diagonal", [True, False])
def test_marginals_with_unequal_covariances(coupler, d, diagonal):
    mu_a, mu_b = np.zeros((n, d)), np.full((n, d), 0.8 / d)
    sigmas = np.eye(d) + np.random.randn(2, d, d) * 0.4 / d * (
        np.eye(d) if diagonal else 1
    )
    x_a, x_b = coupler(mu_a, mu_b, *(np.diag(s) if diagonal else s for s in sigmas))
    assert_gaussian(x_a, mu_a, sigmas[0])
    assert_gaussian(x_b, mu_b, sigmas[1])
    met = (x_a == x_b).all(axis=1).mean()
    assert met > 0.2 if coupler is modified_lindvall_rogers else met == 0


def test_lindvall_rogers_mirrors_the_noise():
    mu_b = np.tile([3.0, 0.0], (5, 1))
    x_a, x_b = lindvall_rogers(0 * mu_b, mu_b, 1.0, 1.0)
    np.testing.assert_allclose(x_b, mu_b + x_a * [-1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 3])
def test_reflection_is_maximal(d):
    sigma = np.eye(d) + 0.3 * np.random.randn(d, d)
    mu_a = np.zeros((n, d))
    mu_b = np.ones((n, d))
    x_a, x_b = reflection_maximal(mu_a, mu_b, sigma)
    assert_gaussian(x_a, mu_a, sigma)
    assert_gaussian(x_b, mu_b, sigma)
    distance = np.linalg.norm(np.linalg.solve(sigma, mu_b[0]))
    assert_share((x_a == x_b).all(axis=1), 2 * stats.norm.cdf(-distance / 2))


def test_rejection_is_maximal_for_continuous_laws():
    a, b = dists.Gamma(2.0, 1.0), dists.Normal(np.ones(n), 1.5)
    x_a, x_b = rejection_maximal(a, b)
    assert stats.kstest(x_a, stats.gamma(2).cdf).pvalue > 1e-5
    assert stats.kstest(x_b, stats.norm(1, 1.5).cdf).pvalue > 1e-5
    grid = np.arange(0, 20, 1e-3)
    overlap = np.minimum(a.pdf(grid), stats.norm.pdf(grid, 1, 1.5)).sum() * 1e-3
    assert_share(x_a == x_b, overlap)


def test_rejection_is_maximal_for_counts():
    a, b, k = dists.Poisson(2.0), dists.Binomial(5, 0.6), np.arange(30)
    x_a, x_b = rejection_maximal(a, b, size=n)
    assert_law(np.bincount(x_a, minlength=30), a.pdf(k))
    assert_law(np.bincount(x_b, minlength=30), b.pdf(k))
    assert_share(x_a == x_b, np.minimum(a.pdf(k), b.pdf(k)).sum())


def test_brownian_meeting_times_approach_the_levy_law():
    errors = []
    for h in 0.5, 0.05, 0.002:
        a, b, met = np.zeros(80_000), np.full(80_000, 1.5), []
        for _ in range(round(2 / h)):
            a, b = modified_lindvall_rogers(a, b, h**0.5, h**0.5)
            a, b = a[a != b], b[a != b]
            met.append(1 - len(a) / 80_000)
        levy = stats.levy.cdf(h * np.arange(1, len(met) + 1), scale=1.5**2 / 4)
        errors.append(np.abs(met - levy).max())
    assert errors[0] > errors[1] > errors[2] and errors[2] < 0.02


def test_seeds():
    mu = np.arange(5.0)
    for draw in (
        lambda rng: reflection_maximal(mu, -mu, 1.0, rng=rng),
        lambda rng: rejection_maximal(dists.Normal(mu), dists.Normal(-mu), rng=rng),
    ):
        assert np.array_equal(draw(1), draw(1)) and not np.array_equal(draw(1), draw(2))


@pytest.mark.parametrize(
    ("mu_b", "sigma", "says"),
    [
        (np.ones((4, 2)), 1.0, "share a shape"),
        (np.full((3, 2), np.nan), 1.0, "finite"),
        (np.ones((3, 2)), np.ones(3), "does not fit"),
        (np.ones((3, 2)), np.ones((2, 2)), "singular"),
    ],
)
def test_refusals(mu_b, sigma, says):
    with pytest.raises(ValueError, match=says):
        reflection_maximal(np.zeros((3, 2)), mu_b, sigma)


def test_meeting_rates_of_a_maximal_coupling_reach_the_limit():
    gaps = np.array([0.2, 1.0, 3.0])
    rates = meeting_rates(AR(), 1, np.zeros(3), gaps, nsim=20_000)
    overlap = 2 * stats.norm.cdf(-0.8 * gaps / 0.7 / 2)
    np.testing.assert_allclose(rates, [overlap, overlap], atol=0.02)


def test_meeting_rates_expose_a_poor_coupling():
    def apart(t, xp_a, xp_b):
        return OU().PX(t, xp_a).rvs(), OU().PX(t, xp_b).rvs()

    rates = pb.coupling.meeting_rates(OU(coupled_transition=apart), 1, [0.0], [0.3])
    assert rates.achieved == 0 and rates.gaussian_limit > 0.8
