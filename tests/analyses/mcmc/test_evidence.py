import pickle

import numpy as np
import pytest
from particles import distributions as dists
from scipy import special

import particles_backward as pb
from particles_backward.analyses.mcmc.mixture import Mixture
from particles_backward.analyses.mcmc.proposal import Proposal, Scale

from .test_posterior import AR, DATA, ONE, PRIOR, Simulated


def by_grid(prior, **axes):
    points = np.stack(np.meshgrid(*axes.values()), axis=-1).reshape(-1, len(axes))
    logs = [
        AR(**theta).posterior(DATA)[2] + sum(prior[k].logpdf(theta[k]) for k in axes)
        for theta in (dict(zip(axes, point)) for point in points)
    ]
    return special.logsumexp(logs) + sum(np.log(a[1] - a[0]) for a in axes.values())


def assert_has(post, truth):
    assert 0 < post.log_evidence_stderr < 0.03
    assert post.log_evidence == pytest.approx(truth, abs=4 * post.log_evidence_stderr)


def test_two_parameters():
    post = pb.sample_posterior(AR, PRIOR, DATA, draws=300, chains=2, rng=1)
    twin = pickle.loads(pickle.dumps(post))
    axes = {"rho": np.linspace(-0.475, 0.975, 30), "sigma": np.linspace(0.05, 4, 40)}
    assert_has(post, by_grid(PRIOR.laws, **axes))
    np.testing.assert_array_equal(post.extend(5).logliks, twin.extend(5).logliks)


def test_a_noisy_filter_and_a_proposal_that_spills_over_the_bounds():
    post = pb.sample_posterior(Simulated, ONE, DATA, draws=390, chains=1, rng=1)
    wide = Mixture(
        np.ones(1), np.ones((1, 1)), np.full((1, 1, 1), 0.5), np.full(1, 5.0)
    )
    post._chains[0].proposal = Proposal([(Scale(post._space), wide)], np.ones(1))
    assert_has(post, by_grid(ONE, rho=np.linspace(0.01, 0.99, 50)))


def test_a_proposal_that_misses_the_posterior_is_refused(monkeypatch):
    monkeypatch.setattr("particles_backward.analyses.mcmc.evidence._MOST", 0)
    post = pb.sample_posterior(AR, {"rho": dists.Normal()}, DATA, 390, 1, rng=1)
    wide = Mixture(
        np.ones(1), np.ones((1, 1)), np.full((1, 1, 1), 50.0), np.full(1, 5.0)
    )
    post._chains[0].proposal = wide
    with pytest.raises(RuntimeError, match="too poorly"):
        _ = post.log_evidence
