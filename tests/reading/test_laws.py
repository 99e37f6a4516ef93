import numpy as np
import pytest
from particles import distributions as dists
from scipy import stats

from particles_backward.reading.laws.dispatch import logpdf, rvs
from particles_backward.reading.laws.locscale import read_locscale
from tests import exact

n = 7
rng = np.random.default_rng(0)
loc, scale = rng.normal(size=(n, 3)), rng.uniform(0.5, 2, (n, 3))
COV = np.eye(3) + 0.5

COMPILED = [
    dists.Normal(),
    dists.Normal(loc[:, 0], 2),
    dists.Normal(1.0, scale[:, 0]),
    dists.Student(2.5, loc[:, 0], scale[:, 0]),
    dists.Laplace(loc[:, 0], 0.01),
    dists.Logistic(loc[:, 0], scale[:, 0]),
    dists.MvNormal(loc, cov=COV),
    dists.MvNormal(loc, 2.0, np.diag([1.0, 2, 3])),
    dists.MvNormal(loc, scale, np.diag([1.0, 2, 3])),
    dists.MvNormal(loc[0], scale, COV),
    dists.MvNormal(loc, scale[0], COV),
    dists.MvNormal(np.tile(loc, 5), cov=np.eye(15) + 0.1),
    dists.VaryingCovNormal(loc, COV * scale[:, :1, None]),
    dists.IndepProd(dists.Normal(loc[:, 0]), dists.Student(3, 0, scale[:, 1])),
]
OTHERS = [
    dists.Poisson(scale[:, 0]),
    dists.Binomial(9, scale[:, 0] / 2),
    dists.Gamma(scale[:, 0]),
    dists.Student(3 * scale[:, 0]),
    dists.IndepProd(dists.Normal(loc[:, 0]), dists.Gamma(scale[:, 1])),
]


@pytest.mark.parametrize("dist", COMPILED + OTHERS, ids=lambda d: type(d).__name__)
def test_densities_match_those_of_particles(dist):
    x = dist.rvs(size=n)
    assert (read_locscale(dist, n) is not None) == (dist in COMPILED)
    np.testing.assert_allclose(logpdf(dist, x, n), exact.logpdf(dist, x), rtol=1e-12)
    np.testing.assert_allclose(
        logpdf(dist, x[:1], n), exact.logpdf(dist, x[[0] * n]), rtol=1e-12
    )


@pytest.mark.parametrize("k", [-1, 0, 2.5, 4, 5])
def test_counts_at_the_edges(k):
    p = np.array([0.0, 0.3, 1.0, -0.1, np.nan])
    for dist in dists.Binomial(4, p), dists.Poisson(p):
        np.testing.assert_allclose(logpdf(dist, k, 5), dist.logpdf(k))


def test_samples_have_the_right_law():
    size = 50_000
    mean, spread = np.random.randn(size, 3), np.random.uniform(0.5, 2, (size, 3))
    z = (rvs(dists.MvNormal(mean, spread, COV), size) - mean) / spread
    np.testing.assert_allclose(np.cov(z.T), COV, atol=0.04)
    parts = (
        dists.Normal(mean[:, 0], spread[:, 0]),
        dists.Student(3, mean[:, 1], spread[:, 1]),
    )
    z = (rvs(dists.IndepProd(*parts), size) - mean[:, :2]) / spread[:, :2]
    assert stats.kstest(z[:, 0], "norm").pvalue > 1e-4
    assert stats.kstest(z[:, 1], "t", (3,)).pvalue > 1e-4


def test_a_subclass_keeps_its_sampler():
    class Folded(dists.Normal):
        def rvs(self, size=None):
            return np.abs(super().rvs(size))

    assert rvs(Folded(), 100).min() >= 0


def test_a_negative_scale_is_refused():
    with pytest.raises(ValueError, match="scale"):
        rvs(dists.Normal(scale=-1.0), 3)
