"""Learning ends at the posterior, whatever the seed and however vague the prior."""

import itertools

import numpy as np
import pytest
from particles import distributions as dists

import particles_backward as pb
from benchmarks import hard, vague
from benchmarks.misses import Scalar
from particles_backward.filters.lookahead import approximation
from particles_backward.filters.lookahead.linearisation import Lineariser
from particles_backward.filters.lookahead.rollout import Plans, cheapest
from particles_backward.reading.data.series import Series
from tests.simulators import HERD, Herd
from tests.zoo import AR, Y

QUICK = (
    *(vague.positive_walk, vague.trend_in_counts, vague.vaguer_trend_in_counts),
    vague.gamma_walk_from_anywhere,
    *(vague.log_rate, vague.log_variance, vague.rate_far_from_its_prior),
)


@pytest.mark.parametrize("family", QUICK, ids=lambda family: family.__name__)
def test_every_seed_finds_the_posterior(family):
    case = hard.case(family, seed=0)
    for seed in range(4):
        paths = pb.smooth_series(case.model, case.y, tolerance=None, rng=seed)
        assert case.error(paths.means()) < 0.1
        assert paths.loglik == pytest.approx(case.loglik, abs=0.1)


def test_no_round_raises_the_cost(monkeypatch):
    costs, search = [], approximation._line_search

    def noted(lineariser, guess, fit, path):
        if path:
            costs[-1].append(path.cost)
        else:  # learning starts anew
            costs.append([])
        return search(lineariser, guess, fit, path)

    monkeypatch.setattr(approximation, "_line_search", noted)
    assert pb.Lookahead(*hard.case(vague.large_counts)[:2], rng=0).steered
    assert len(costs[0]) > 3
    assert all(b <= a for each in costs for a, b in itertools.pairwise(each))


def follow(model, y, noise, gain=0.0, traced=True):
    lineariser = Lineariser(model, Series(y), pb.Bootstrap(model, y).M0(8))
    if not traced:
        lineariser.moves.batch.program = None
    T, _, r = noise.shape
    plans = Plans(noise, np.full((T, r, 1), gain), np.full((T, 1), np.nanmean(y)))
    with np.errstate(all="ignore"):
        return cheapest(lineariser, plans)


def test_the_cost_is_minus_the_log_posterior_of_the_noise():
    path = follow(AR(), Y, np.random.randn(6, 3, 1), gain=-0.3)
    x, z = path.states[:, 0], path.noise[:, 0]
    np.testing.assert_allclose(x, np.append(z[0], 0.8 * x[:-1] + 0.7 * z[1:]))
    energy = z @ z / 2 - dists.Normal(x, 0.8).logpdf(Y).sum()
    assert path.cost == pytest.approx((0, energy))


@pytest.mark.parametrize(
    ("model", "y", "shape"), [(AR(), Y, (6, 3, 1)), (Herd(), HERD, (22, 3, 2))]
)
def test_compiled_and_called_paths_agree(model, y, shape):
    noise = np.random.randn(*shape)
    compiled, called = (follow(model, y, noise, -0.1, way) for way in (True, False))
    np.testing.assert_allclose(compiled.states, called.states)
    np.testing.assert_allclose(compiled.noise, called.noise)


@pytest.mark.parametrize("how", ["NaN", "error"])
def test_a_wild_plan_does_not_spoil_the_others(how):
    def move(xp):
        if how == "error" and np.asarray(xp).min() < 0:
            raise ValueError("The level must be positive.")
        return dists.Normal(np.sqrt(xp), 0.1)

    model = Scalar(start=dists.Normal(1.0, 0.1), move=move, see=dists.Normal)
    noise = np.zeros((6, 2, 1))
    noise[2, 0] = -50.0
    np.testing.assert_allclose(follow(model, Y, noise).states, 1.0)
    assert follow(model, Y, noise[:, :1]) is None
