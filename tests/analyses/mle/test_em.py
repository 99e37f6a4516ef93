import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from particles import datasets, kalman
from particles import distributions as dists
from scipy import optimize, special

import particles_backward as pb
from particles_backward.analyses.mle.m_step import maximise
from particles_backward.reading.calls.joint import LogJoint
from particles_backward.reading.data.table import read_series
from tests import exact
from tests.tools import simulate
from tests.zoo import AR, Y


def mean_log_joint(model, paths, y):
    return LogJoint(paths, read_series(y))(model).sum(axis=0).mean()


def make(theta):
    return AR(rho=theta[0], sigma=np.sqrt(theta[1]))


def closed_form(paths):
    xp, x = paths[:-1], paths[1:]
    rho = np.sum(xp * x) / np.sum(xp**2)
    return rho, np.mean((x - rho * xp) ** 2)


def maximum(loglik, start):
    options = {"xatol": 2e-4, "fatol": 0.01}
    return optimize.minimize(
        lambda theta: -loglik(theta), start, method="Nelder-Mead", options=options
    ).x


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"m_step": closed_form}, {"fk_class": pb.GuidedPF}]
)
def test_it_finds_the_kalman_maximum(options):
    y = simulate(AR(), 120)
    truth = maximum(lambda theta: make(theta).posterior(y)[2], [0.8, 0.5])
    fit = pb.em(make, [0.1, 3.0], y, N=4000, **options)
    assert fit.converged and list(fit.iterates[0]) == [0.1, 3.0]
    np.testing.assert_allclose(fit.theta, truth, atol=0.015)


# 200 particles do miss its sharpest bursts, which hardly moves the estimate.
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*missed the posterior")
def test_the_neuro_series():
    class Neuro(AR):
        def PY(self, t, xp, x):
            return dists.Binomial(50, special.expit(x))

    def make_neuro(theta):
        return Neuro(rho=theta[0], sigma=np.sqrt(theta[1]))

    y, grid = datasets.Neuro().data, np.linspace(-13, 3, 200)
    truth = maximum(
        lambda th: exact.grid_smoother(make_neuro(th), y, grid)[1], [0.99, 0.1]
    )
    fit = pb.em(make_neuro, [0.1, 0.5], y, N=200)
    assert fit.converged and np.all(np.abs(fit.theta - truth) < [3e-4, 0.008])


def test_bounds_hold():
    y = simulate(AR(), 60)
    fit = pb.em(make, [0.1, 1.0], y, bounds=[(None, 0.3), (0, None)])
    best = maximum(lambda v: make([0.3, *v]).posterior(y)[2], [0.5])
    assert fit.iterates[:, 0].max() == 0.3
    assert fit.theta == pytest.approx([0.3, *best], abs=0.03)


def test_a_fit_that_is_cut_short_says_so_and_can_be_shown():
    with pytest.warns(pb.SmoothingWarning, match="not converged after 3"):
        fit, again = (pb.em(make, [0.1, 1.0], Y, max_iter=3, rng=1) for _ in range(2))
    assert not fit.converged and fit.iterates.shape == (4, 2)
    assert pickle.loads(pickle.dumps(fit)).to_pandas().equals(again.to_pandas())
    np.testing.assert_array_equal(
        fit.plot()[1].lines[0].get_ydata(), fit.iterates[:, 1]
    )
    plt.close("all")


@pytest.mark.parametrize("start", [1e-6, 1e3])
def test_the_search_steps_back_from_a_negative_variance(start):
    def f(theta):
        return -50 * (np.log(theta[0]) + 0.01 / theta[0]) if theta[0] > 0 else -np.inf

    theta, wide = np.array([start]), np.array([np.inf])
    for _ in range(3):
        theta = maximise(f, theta, -wide, wide)
    assert theta == pytest.approx([0.01], rel=1e-3)


@pytest.mark.parametrize(
    "model", [AR(), pb.models.Guarniero(), kalman.LinearGauss()], ids=type
)
def test_the_joint_density_with_a_gap(model):
    y = simulate(model, 5)
    x = np.random.randn(5, 5, *y.shape[1:])
    y[2] = np.nan
    terms = [model.PX0().logpdf(x[0])]
    terms += [model.PX(t, x[t - 1]).logpdf(x[t]) for t in range(1, 5)]
    terms += [model.PY(t, None, x[t]).logpdf(y[t]) for t in (0, 1, 3, 4)]
    assert mean_log_joint(model, x, y) == pytest.approx(np.sum(terms) / 5)


def test_a_law_that_takes_one_observation_at_a_time():
    class Single(dists.Normal):
        def logpdf(self, x):
            return super().logpdf(np.ravel(x)[0])

    class Nested(AR):
        def PY(self, t, xp, x):
            return dists.IndepProd(Single(x, self.noise))

    x = np.random.randn(6, 4)
    assert mean_log_joint(Nested(), x, Y) == pytest.approx(mean_log_joint(AR(), x, Y))


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"bounds": [(0, 1)]}, "2 pairs"),
        ({"bounds": [(0, 1), (2, 3)]}, "outside"),
        ({"m_step": lambda paths: 1.0}, "m_step must"),
        ({"N": 0}, "N must"),
    ],
)
def test_refusals(options, says):
    with pytest.raises(ValueError, match=says):
        pb.em(make, [0.5, 1.0], Y, **options)
