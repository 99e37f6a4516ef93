"""Our rules for each family, against SciPy."""

import numpy as np
import particles
import pytest
from particles import distributions as dists
from scipy import stats

import particles_backward as pb
from particles_backward.reading.laws.dispatch import logpdf, rvs
from particles_backward.reading.laws.families import FAMILIES
from particles_backward.reading.laws.locscale import read_locscale
from tests.tools import assert_law, run
from tests.zoo import AR

CONTINUOUS = [
    (dists.Normal(1.0, 2.0), stats.norm(1, 2)),
    (dists.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    (dists.Logistic(1.0, 2.0), stats.logistic(1, 2)),
    *((dists.Student(df, 1.0, 2.0), stats.t(df, 1, 2)) for df in (0.7, 5, 1e7)),
    *((dists.Gamma(a, 4.0), stats.gamma(a, scale=0.25)) for a in (0.2, 1, 3.5, 1e4)),
    (dists.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
    *(
        (dists.TruncNormal(1.0, 2.0, 1 + 2 * a, 1 + 2 * b), stats.truncnorm(a, b, 1, 2))
        for a, b in [(-1, 0.5), (0, np.inf), (30, 31), (-np.inf, -40)]
    ),
]
DISCRETE = [
    *((dists.Poisson(rate), stats.poisson(rate)) for rate in (0, 0.3, 23, 25, 4000)),
    *(
        (dists.Binomial(n, p), stats.binom(n, p))
        for n, p in [(0, 0.5), (5, 0), (5, 1), (9, 0.8), (70, 0.5), (10**5, 0.99)]
    ),
    *((dists.NegativeBinomial(n, 0.3), stats.nbinom(n, 0.3)) for n in (1.5, 40)),
]
EDGES = [-np.inf, -1, 0, 0.5, 1, 5, 6, np.nan]


@pytest.mark.parametrize(("law", "truth"), CONTINUOUS)
def test_continuous_laws(law, truth):
    x = rvs(law, 40_000)
    assert stats.kstest(x, truth.cdf).pvalue > 1e-4
    x = np.append(x[:50], EDGES)
    np.testing.assert_allclose(logpdf(law, x, len(x)), truth.logpdf(x), 1e-8)


@pytest.mark.parametrize(("law", "truth"), DISCRETE)
def test_discrete_laws(law, truth):
    x = rvs(law, 100_000)
    counts = np.bincount(x, minlength=int(truth.isf(1e-9)) + 1)
    assert_law(counts, truth.pmf(np.arange(len(counts))))
    x = np.append(x[:50], EDGES[1:])
    np.testing.assert_allclose(logpdf(law, x, len(x)), truth.logpmf(x), 1e-8, 1e-9)


def test_mixtures_and_categories_of_any_size():
    p = np.random.dirichlet(np.ones(40))
    assert_law(np.bincount(rvs(dists.Categorical(p), 50_000), minlength=40), p)
    np.testing.assert_allclose(
        logpdf(dists.Categorical(p), np.arange(40), 40), np.log(p)
    )
    law = dists.Mixture(p, *(dists.Normal(k, 2.0) for k in range(40)))
    x = rvs(law, 20_000)
    assert (
        stats.kstest(x, lambda x: stats.norm.cdf(x[:, None], range(40), 2) @ p)[1]
        > 1e-4
    )
    np.testing.assert_allclose(logpdf(law, x[:9], 9), law.logpdf(x[:9]))


@pytest.mark.parametrize("size", [4.0, np.array([4.0, 1.5])])
def test_a_negative_binomial_that_was_swapped_for_particles(size):
    with pytest.raises(ValueError, match="may be swapped"):
        logpdf(dists.NegativeBinomial(0.3, size), 5, 2)


def test_a_negative_binomial_in_the_right_order_is_quiet():
    size, chance = np.array([0.5, 3.0, 3.0]), np.array([0.3, 0.3, 1.2])
    value = logpdf(dists.NegativeBinomial(size, chance), 5, 3)
    np.testing.assert_allclose(value, stats.nbinom.logpmf(5, size, chance))


@pytest.mark.parametrize("smc", [pb.SMC, particles.SMC])
def test_a_negative_binomial_is_not_swapped_one_particle_at_a_time(smc):
    def law(t, xp, x):  # it shows no fault before t=7
        return dists.NegativeBinomial(0.2, np.exp(x))

    model = AR(PX0=lambda: dists.Dirac(-7.0), PY=law)
    model.PX = lambda t, xp: dists.Normal(xp + 1, 0.01)
    with pytest.raises(ValueError, match=r"t=7.*swapped.*n=size"):
        run(pb.Bootstrap(model, np.zeros(12)), smc=smc)


@pytest.mark.parametrize(
    "law",
    [
        dists.Poisson(-1.0),
        dists.Binomial(3, 1.5),
        dists.Gamma(-1.0),
        dists.Student(0.0),
    ],
)
def test_invalid_parameters_fail_as_in_particles(law):
    with pytest.raises(ValueError):
        rvs(law, 3)
    assert np.isnan(logpdf(law, 1.0, 3)).all()


@pytest.mark.parametrize(("law", "truth"), CONTINUOUS + DISCRETE)
def test_the_rest_of_a_row_agrees_with_scipy(law, truth):
    row, x = FAMILIES[type(law)], rvs(law, 20)
    low, high = row.support(law)
    assert np.all((low <= x) & (x <= high))
    if row.in_scipy:
        family, *arguments = row.in_scipy(law)
        np.testing.assert_allclose(family.cdf(x, *arguments), truth.cdf(x))


def test_the_codes_of_location_scale_laws():
    laws = [dists.Normal(), dists.Laplace(), dists.Logistic()]
    codes = [read_locscale(law, 2).shapes for law in [*laws, dists.Student(3)]]
    assert codes == [[np.inf], [-1], [-2], [3]]
    others = [dists.Student(df) for df in (0, 1e7, np.full(2, 3.0))]
    assert not any(read_locscale(law, 2) for law in [*others, dists.Gamma()])
