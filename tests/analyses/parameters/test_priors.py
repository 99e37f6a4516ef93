from collections import OrderedDict

import numpy as np
import pytest
from particles import distributions as dists
from scipy import stats

import particles_backward as pb
from particles_backward.analyses.parameters.priors import Prior
from tests.zoo import AR, Y

SPIKE = dists.Mixture([0.5, 0.5], dists.Dirac(0.0), dists.Normal())


class Own(dists.ProbDist):
    def __init__(self, law):
        self.rvs, self.logpdf = law.rvs, law.logpdf


def shifted(b, c):
    return AR(PY=lambda t, xp, x: dists.Normal(x + np.sum(b) + np.sum(c), 0.8))


@pytest.mark.parametrize(
    "law",
    [
        SPIKE,
        dists.Mixture([0.9999, 0.0001], dists.Normal(), SPIKE),
        dists.Mixture([0.5, 0.5], dists.Normal(), dists.Poisson()),
        dists.LinearD(SPIKE, 2.0, 1.0),
        dists.IndepProd(dists.Normal(), dists.Dirac(1.0)),
        dists.Cond(lambda theta: dists.Dirac(2 * theta["b"])),
        Own(SPIKE),
    ],
)
def test_an_atom_at_any_depth_is_refused_by_name(law):
    with pytest.raises(ValueError, match="prior of c has an atom"):
        pb.sample_posterior(shifted, {"b": Own(dists.Normal()), "c": law}, Y)


def test_a_fixed_array_that_another_prior_depends_on():
    laws = OrderedDict(c=dists.Dirac(np.array([1.0, 2.0])))
    laws["b"] = dists.Cond(lambda theta: dists.Normal(-theta["c"][:, 1]))
    post = pb.sample_posterior(shifted, dists.StructDist(laws), Y[:1], 400, 1)
    mean = -2 + (Y[0] - 1) / (1 + 1 + 0.64)
    assert list(post.theta) == ["b"]
    assert post.theta["b"].mean() == pytest.approx(mean, abs=0.15)


@pytest.mark.parametrize("conditional", [False, True])
def test_densities_of_many_points(conditional):
    laws = OrderedDict(b=dists.Gamma(2.0, 3.0), c=dists.MvNormal(loc=np.zeros(2)))
    if conditional:  # written for one point, as particles' PMMH allows
        laws["b"] = dists.Cond(lambda theta: dists.Laplace(theta["c"][0, 0]))
        laws.move_to_end("b")
    u = np.random.default_rng(0).normal(size=(5, 3))
    if conditional:
        c, first = u[:, :2], stats.laplace(u[:, 0]).logpdf(u[:, 2])
    else:
        c, first = u[:, 1:], stats.gamma(2, scale=1 / 3).logpdf(np.exp(u[:, 0]))
        first += u[:, 0]
    found = Prior(shifted, dists.StructDist(laws)).log_densities(u)
    np.testing.assert_allclose(found, first + stats.norm.logpdf(c).sum(axis=1))
