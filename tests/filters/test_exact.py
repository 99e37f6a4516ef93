"""Models with few states, against the Baum-Welch recursions of `particles`."""

import numpy as np
import pytest
from particles import distributions as dists
from particles import hmm

import particles_backward as pb
from benchmarks.misses import Scalar, Sticky
from particles_backward.filters.exact import exact_filter
from particles_backward.reading.facts.support import Support, find_states
from tests import exact
from tests.zoo import AR

Y = np.array([0.1, -0.3, 2.2, 1.9, 0.2, 9.0, 2.1, 0.0, 0.3, 1.8, 2.4, 2.0, 0.1, 0.2])


def regimes(stay=0.9, rare=1e-20):
    """The third regime is all but impossible, until the data call for it."""
    P = np.array([[stay, 1 - stay, 0], [0.2, 0.8, rare], [0.5, 0.5, 0]])
    start = np.array([0.5, 0.5, 0.0])
    mus, sigmas = np.array([0.0, 2.0, 9.0]), np.full(3, 0.5)
    return hmm.GaussianHMM(trans_mat=P, init_dist=start, mus=mus, sigmas=sigmas)


def baum_welch(model, y):
    found = hmm.BaumWelch(hmm=model, data=y)
    with np.errstate(divide="ignore"):
        found.run()
    return np.array(found.smth), sum(found.logpyt)


@pytest.mark.parametrize("T", [1, 6, 14])
@pytest.mark.parametrize("tolerance", [0.1, None])
def test_regimes_are_smoothed_exactly(T, tolerance):
    W, loglik = baum_welch(regimes(), Y[:T])
    paths = pb.smooth_series(regimes(), Y[:T], 5000, tolerance)
    assert paths.method == "exact filter, direct kernel" and paths[0].dtype == np.int64
    assert paths.loglik == pytest.approx(loglik, abs=1e-9)
    np.testing.assert_allclose(paths.means(), W @ np.arange(3), atol=1e-9)
    np.testing.assert_allclose(np.mean(np.equal(paths, 1), axis=1), W[:, 1], atol=0.025)
    assert not paths.mc_stderr.any() and paths.loglik_stderr == 0


@pytest.mark.parametrize(
    ("start", "move", "grid"),
    [
        (dists.Dirac(3), lambda xp: Sticky(xp, 0.01, 5), range(5)),
        (dists.Dirac(0), lambda xp: dists.Binomial(60, 0.01 + xp / 100), range(61)),
    ],
    ids=["own law", "tails that no draw reaches"],
)
def test_all_the_states_are_found(start, move, grid):
    model = Scalar(start=start, move=move, see=dists.Normal)
    assert sorted(find_states(model, len(Y))) == list(grid)
    W, loglik = exact.grid_smoother(model, Y, np.array(grid))
    paths = pb.smooth_series(model, Y)
    np.testing.assert_allclose(paths.means(), W @ grid, atol=1e-9)
    assert paths.loglik == pytest.approx(loglik, abs=1e-9)


def test_a_state_that_opens_late_is_found():
    class Late(Scalar):
        def PX(self, t, xp):
            return dists.Categorical([0.5, 0.4, 0.1] if t == 9 else [0.5, 0.5, 0.0])

    assert len(find_states(Late(start=dists.Dirac(0)), 20)) == 3


@pytest.mark.parametrize(
    "model",
    [
        AR(),
        Scalar(start=dists.Dirac(0), move=lambda xp: dists.Poisson(1e-3 + 0 * xp)),
        Scalar(start=dists.Dirac(0), move=lambda xp: dists.Dirac(xp + 1)),
        Scalar(
            start=dists.Dirac(0), move=lambda xp: dists.Binomial(1, np.random.rand())
        ),
        Scalar(
            start=dists.Dirac(0.0),
            move=lambda xp: dists.Mixture(
                [1 - 1e-9, 1e-9], dists.Dirac(xp), dists.Normal()
            ),
        ),
    ],
    ids=["real", "no bound", "a clock", "random PX", "rare real jumps"],
)
def test_other_models_are_not_taken_for_finite(model):
    before = np.random.get_state()[1].copy()
    assert find_states(model, 200) is None
    np.testing.assert_array_equal(np.random.get_state()[1], before)


@pytest.mark.slow
def test_fits_and_posteriors_use_the_exact_likelihood():
    def make(stay):
        return regimes(stay, 0.0)

    y = np.tile(np.delete(Y, 5), 3)
    stays = np.linspace(0.005, 0.995, 199)
    logs = np.array([baum_welch(make(stay), y)[1] for stay in stays])
    found = pb.fit(make, {"stay": 0.5}, y, {"stay": (0, 1)})
    assert found.method == "the exact likelihood"
    assert found.loglik == pytest.approx(baum_welch(found.model, y)[1], abs=1e-9)
    assert found.loglik >= logs.max() - 1e-3
    draws = pb.sample_posterior(make, {"stay": dists.Uniform()}, y, 300, 1)
    stay = draws.theta["stay"]
    assert draws.logliks[0, -1] == pytest.approx(baum_welch(make(stay[0, -1]), y)[1])
    assert stay.mean() == pytest.approx(
        np.average(stays, weights=np.exp(logs)), abs=0.03
    )


def test_known_states_do_not_excuse_a_random_transition():
    def coin(chance):
        laws = {"move": lambda xp: dists.Binomial(1, chance()), "see": dists.Normal}
        model = Scalar(start=dists.Dirac(0), **laws)
        return pb.Bootstrap(model, Y)

    support = Support.around(coin(lambda: 0.5).ssm, len(Y), np.arange(2))
    assert exact_filter(coin(lambda: 0.3), support)
    assert exact_filter(coin(np.random.rand), support) is None
