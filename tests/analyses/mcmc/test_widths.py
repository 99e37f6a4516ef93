"""The sampler reaches narrow necks and places where a filter is poor, or it warns."""

from collections import OrderedDict
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from particles import distributions as dists
from scipy import stats

import particles_backward as pb
from benchmarks import hard, narrow
from particles_backward.analyses.mcmc.edges import blind_edge
from particles_backward.analyses.mcmc.hierarchy import Hierarchy
from particles_backward.analyses.mcmc.pmmh import Chain
from particles_backward.analyses.parameters.priors import Prior
from tests.analyses.mcmc.test_proposals import standard_chain
from tests.zoo import AR, Y

# Two levels, of which the second is no location-scale law, and a bystander.
NESTED = OrderedDict(
    tau=dists.LogNormal(0.0, 1.0),
    other=dists.Normal(),
    a=dists.Cond(lambda theta: dists.Normal(0.0, theta["tau"])),
    b=dists.Cond(lambda theta: dists.Gamma(2 + np.tanh(theta["a"]), 1 / theta["tau"])),
)


def test_a_step_along_a_funnel_leaves_the_prior_invariant():
    prior = Prior(lambda tau, other, a, b: None, dists.StructDist(NESTED))
    chain, start = Chain(prior), prior.sample(500)
    chain.filters, chain.N = SimpleNamespace(run=lambda *_, for_paths: (0.0, None)), 1
    chain.hierarchy, draws = Hierarchy(prior), start.copy()
    for u in draws:
        chain.visit(u.copy())
        chain.step_along_funnel()
        chain.step_along_funnel()
        u[:] = chain.u
    assert chain.hierarchy.parents == [0, 2] and (draws != start)[:, 0].mean() > 0.4
    log_tau, _, a, b = draws.T
    tau = np.exp(log_tau)
    ranks = stats.norm.cdf(log_tau), stats.norm.cdf(a / tau)
    for values in *ranks, stats.gamma.cdf(b / tau, 2 + np.tanh(a)):
        assert stats.kstest(values, "uniform").pvalue > 0.01


@pytest.mark.parametrize(("end", "found"), [(-1.0, (0, -1)), (-9.0, None)])
def test_a_blind_filter_matters_only_where_there_may_be_mass(end, found):
    def run(u, N):
        variance = 50.0 if u[0] < end else 0.5
        return np.random.normal(-variance / 2, variance**0.5), None

    draws = np.random.standard_normal((1000, 2))
    edge = blind_edge(standard_chain(run), draws[draws[:, 0] > end], -0.7)
    assert (edge and edge[:2]) == found


def sample(family, **options):
    problem = hard.case(family, seed=0)
    return problem, pb.sample_posterior(*problem[:3], chains=1, rng=0, **options)


def test_a_filter_that_cannot_see_small_noise_is_refused():
    with pytest.raises(RuntimeError, match=r"plain filter .* noise below") as caught:
        sample(narrow.some_noise_unsteered, draws=500)
    assert len(caught.value.result) == 500


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", [narrow.funnel, narrow.still_level, narrow.no_noise_mixed]
)
def test_the_posterior_has_its_true_width(family, by_particles):
    problem, post = sample(family, draws=1500)
    assert problem.width(post) == pytest.approx(1, abs=0.15)
    assert post._chains[0].filters.twisted or family is narrow.funnel


def test_sticky_chains_run_on_and_keep_their_paths(monkeypatch):
    def seldom(self, *args, step=Chain.step):
        return step(self, *args) if args or np.random.random() < 0.1 else None

    monkeypatch.setattr(Chain, "step", seldom)
    model = partial(AR, sigma=1e-9, noise=1e3)  # a path shows its own rho
    post = pb.sample_posterior(model, {"rho": dists.Normal()}, Y[:2], 601, 2, rng=0)
    assert post.theta["rho"].shape == post.logliks.shape == (2, 601)
    assert post.ess["rho"] > 200 and post.theta["rho"].std() == pytest.approx(1, 0.15)
    first, second = np.asarray(post.paths)
    kept = post.theta["rho"][:, :: post.thin].T.ravel()
    np.testing.assert_allclose(second, kept * first, atol=1e-7)


def test_a_width_that_rests_on_one_visit_is_warned_of():
    post = pb.sample_posterior(AR, {"rho": dists.Normal()}, Y[:1], chains=1, rng=0)
    post._u[0, 100:110] = -8.0
    with pytest.warns(pb.SmoothingWarning, match="width for rho may be off"):
        post.extend(1)
