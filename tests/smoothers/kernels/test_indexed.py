import numpy as np
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from tests.exact import backward_probabilities
from tests.tools import assert_law, bootstrap, one_step, pair_counts, simulate
from tests.zoo import Moves


def walk(d, scale):
    return Moves(law=lambda xp: dists.MvNormal(xp, scale, np.eye(d) + 0.4))


def check(model, Xp, lw, x):
    hist = one_step(model, Xp, lw, x, np.full(len(x), lw.argmax()))
    B = np.array([backward_probabilities(model, Xp, lw, point) for point in x])
    paths = pb.ffbs_indexed(hist, 400_000)
    assert_law(pair_counts(paths, len(x)), B)
    assert_law(np.bincount(paths.indices[0], minlength=len(x)), B.sum(axis=0))
    return paths.diagnostics


@pytest.mark.slow
@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("scale", [0.05, 0.5, 4.0])
def test_law_with_outliers(d, scale):
    model, Xp = walk(d, scale), np.random.randn(200, d)
    Xp[:4] *= 30
    x = model.PX(1, Xp).rvs(size=200)
    x[4:8] += 8 * scale
    report = check(model, Xp, np.random.randn(200), x)
    assert report.fallback_rate[1] < 0.5  # most draws did come from the index


@pytest.mark.parametrize("d", [1, 2])
def test_far_ancestors_that_are_heavy_get_their_share(d):
    # The heavy ones lie outside every target's window, and still take many draws.
    Xp, lw = 0.2 * np.random.randn(200, d), np.zeros(200)
    Xp[100:, 0] += 5.0
    lw[100:] = 11.0
    model = Moves(law=lambda xp: dists.MvNormal(xp, cov=np.eye(d)))
    report = check(model, Xp, lw, 0.1 * np.random.randn(200, d))
    assert report.fallback_rate[1] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("model", [ssms.StochVol(), pb.models.Guarniero()], ids=type)
@pytest.mark.parametrize("N", [1000, 30_000])
def test_a_draw_takes_at_most_four_evaluations(model, N):
    pf = bootstrap(model, simulate(model, 12), N, ESSrmin=1.0)
    assert 1 <= pb.ffbs_indexed(pf).diagnostics.evaluations[1:].mean() <= 4


@pytest.mark.slow
def test_it_is_hybrid_rejection_where_it_cannot_help():
    model = pb.models.Guarniero(dim=4, alpha=0.2, obs_var=4.0)
    pf = bootstrap(model, simulate(model, 5))
    np.testing.assert_array_equal(pb.ffbs_indexed(pf, rng=3), pb.ffbs_hybrid(pf, rng=3))
