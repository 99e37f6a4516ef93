"""Each kernel's exact law, on a fixed set of particles."""

from functools import partial

import numpy as np
import pytest
from particles import distributions as dists
from scipy.special import softmax

import particles_backward as pb
from tests.exact import backward_probabilities
from tests.tools import EXACT_SAMPLERS, assert_law, one_step, pair_counts
from tests.zoo import GenericAR, Moves

COV = np.array([[1.0, 0.6], [0.6, 0.8]])


def varying_cov(xp):
    return dists.VaryingCovNormal(loc=xp, cov=COV * (1 + xp[:, :1, None] ** 2))


# name: (model, shape of a state)
CASES = {
    "normal": (Moves(law=lambda xp: dists.Normal(np.sin(xp) + xp, 0.8)), ()),
    "own scales": (Moves(law=lambda xp: dists.Normal(xp, 0.4 + xp**2)), ()),
    "correlated": (Moves(law=lambda xp: dists.MvNormal(0.9 * xp, cov=COV)), (2,)),
    "own covariances": (Moves(law=varying_cov), (2,)),
    "product": (
        Moves(
            law=lambda xp: dists.IndepProd(
                dists.Student(3.0, xp[:, 0], 0.5), dists.Laplace(xp[:, 1], 0.7)
            )
        ),
        (2,),
    ),
    "generic": (GenericAR(), ()),
}


def particle_set(case, N=37):
    """Return a history, the weights at t=0, the ancestors and the backward law."""
    model, shape = CASES[case]
    Xp, lw = np.random.randn(N, *shape), np.random.randn(N)
    lw[[0, 5, N - 1]] = -np.inf
    A = np.random.choice(N, N, p=softmax(lw))
    x = model.PX(1, Xp[A]).rvs(size=N)
    B = np.array([backward_probabilities(model, Xp, lw, point) for point in x])
    Xp[5] = np.nan
    return one_step(model, Xp, lw, x, A), softmax(lw), A, B


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "sampler",
    [*EXACT_SAMPLERS, pytest.param(partial(pb.ffbs_hybrid, max_trials=2), id="brief")],
)
def test_exact_kernels(sampler, case):
    hist, W, _, B = particle_set(case)
    assert_law(pair_counts(sampler(hist, 100_000), len(W)), B)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("nsteps", [1, 3])
def test_mcmc_follows_the_metropolis_matrix(nsteps, case):
    hist, W, A, B = particle_set(case)
    law = np.zeros_like(B)
    for i, density in enumerate(B / np.maximum(W, 1e-300) + 1e-300):
        P = W * np.minimum(1, density / density[:, None])
        P[np.diag_indices_from(P)] += 1 - P.sum(axis=1)
        law[i] = np.linalg.matrix_power(P, nsteps)[A[i]]
    assert_law(pair_counts(pb.ffbs_mcmc(hist, 100_000, nsteps), len(W)), law)


def test_mcmc_proposals_are_independent_of_a_draws_place():
    # With a flat density all proposals are accepted, so the draws are the proposals.
    model, N = Moves(law=lambda xp: dists.Normal(0 * xp)), 2000
    hist = one_step(model, np.zeros(N), np.zeros(N), np.zeros(N), np.arange(N))
    proposals = pb.ffbs_mcmc(hist, 32_000).indices[0] * 4 // N
    places = np.arange(32_000) // 8000
    assert_law(np.bincount(4 * places + proposals), np.ones(16))
    assert_law(np.bincount(4 * proposals[::2] + proposals[1::2]), np.ones(16))


def test_genealogy_keeps_the_filters_ancestors():
    hist, W, A, _ = particle_set("normal")
    assert_law(pair_counts(pb.ffbs_genealogy(hist, 20_000), len(W)), np.eye(len(W))[A])


def test_genealogy_passes_each_weight_to_its_own_ancestor():
    x, lw, A = np.random.randn(20), np.random.randn(20), np.random.randint(20, size=20)
    hist = one_step(GenericAR(), x, np.zeros(20), x[A] + 1, A, lw_now=lw)
    W = pb.marginals(hist, "genealogy").W[0]
    np.testing.assert_allclose(W, np.bincount(A, softmax(lw), 20), atol=1e-13)


def test_paths_start_from_the_last_weights():
    lw, x = np.random.randn(20), np.random.randn(20)
    hist = one_step(GenericAR(), x, np.zeros(20), x + 1, np.arange(20), lw_now=lw)
    assert_law(np.bincount(pb.ffbs_mcmc(hist, 20_000).indices[1]), softmax(lw))


@pytest.mark.parametrize("case", CASES)
def test_direct_marginals_are_exact(case):
    hist, *_, B = particle_set(case)
    np.testing.assert_allclose(pb.marginals(hist).W[0], B.mean(axis=0), atol=1e-13)
