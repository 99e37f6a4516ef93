import pickle
import threading

import numpy as np
import pytest
from particles import distributions as dists
from scipy import optimize, stats

import particles_backward as pb
from particles_backward.analyses.mle.mcap import adjusted_profile
from tests.tools import warned

from . import cases
from .test_fitting import NILE, level, model

START = {"sigma": 30.0, "noise": 100.0}


def exact_profile(y, sigma):
    def cost(noise):
        return -cases.kalman(level(sigma, noise), y)

    return -optimize.minimize_scalar(cost, bounds=(1, 500), method="bounded").fun


@pytest.fixture(scope="module")
def fit():
    return pb.fit(level, START, NILE, rng=1)


@pytest.fixture(scope="module")
def curve(fit):
    return fit.profile("sigma", rng=1)


def test_the_points_and_the_interval_are_exact(fit, curve):
    due = [exact_profile(NILE, sigma) for sigma in curve.values]
    np.testing.assert_allclose(curve.loglik, due, atol=0.01)
    falls = [fit.loglik - exact_profile(NILE, end) for end in curve.interval]
    assert falls == pytest.approx([1.92, 1.92], abs=0.02)
    assert curve.converged and curve.estimate == pytest.approx(fit.theta["sigma"], 0.01)


def test_another_level(fit):
    ends = fit.profile("sigma", 0.5, rng=1).interval
    falls = [fit.loglik - exact_profile(NILE, end) for end in ends]
    assert falls == pytest.approx([stats.chi2.ppf(0.5, 1) / 2] * 2, abs=0.02)


def test_the_table_and_the_plot(curve):
    table = curve.to_pandas()
    assert list(table) == ["loglik", "mc_stderr", "noise"]
    row = table.iloc[0]
    assert cases.kalman(level(row.name, row.noise), NILE) == pytest.approx(row.loglik)
    assert f"95% interval from {curve.interval[0]:.4g}" in repr(curve)
    x, y = curve.plot().lines[0].get_data()
    assert np.interp(curve.interval, x, y) == pytest.approx(y.max() - 1.92, abs=0.01)


@pytest.fixture(scope="module")
def still():
    """The level does not move, so `sigma` is on its bound."""
    y, found = 100 * (-1.0) ** np.arange(40), []
    assert warned(lambda: found.append(pb.fit(level, START, y, rng=1)))
    return y, found[0]


@pytest.mark.slow
def test_a_top_on_a_bound(still):
    y, fit = still
    low, high = fit.profile("sigma", rng=1).interval
    assert low == 0
    assert exact_profile(y, 0) - exact_profile(y, high) == pytest.approx(1.92, abs=0.03)


@pytest.mark.slow
def test_another_parameter_leaves_its_bound():
    y, found = 100 * np.random.default_rng(4).normal(size=25), []
    assert warned(lambda: found.append(pb.fit(level, START, y, rng=1)))
    table = found[0].profile("noise", 0.999, rng=1).to_pandas()
    assert table.sigma.min() < 0.1 and table.sigma.max() > 5
    for noise, loglik in table.loglik.items():
        grid = [cases.kalman(level(s, noise), y) for s in np.linspace(0, 120, 61)]
        assert loglik == pytest.approx(max(grid), abs=0.02)


@pytest.mark.slow
def test_a_parameter_that_does_nothing():
    found = []
    warned(
        lambda: found.append(pb.fit(lambda s, b: level(s, 120), {"s": 9, "b": 1}, NILE))
    )
    assert found[0].profile("b").interval == (-np.inf, np.inf)


@pytest.mark.slow
def test_an_interval_ends_where_the_model_does():
    def make(sigma):
        if not 0 < sigma < 55:
            raise ValueError("out of range")
        return level(sigma, 120.0)

    high = pb.fit(make, {"sigma": 30.0}, NILE).profile("sigma").interval[1]
    assert high == pytest.approx(55, abs=0.1)


def ridge(width, steerable=False):
    """Return a model whose data fix ``a * b`` well and `a` poorly, and those data."""

    def move(t, xp):
        laws = dists.Normal(0 * xp, 0.9), dists.Normal(0 * xp, 1.1)
        return laws[0] if steerable else dists.Mixture([0.5, 0.5], *laws)

    def make(a, b):
        def seen(t, xp, x):
            product = dists.Normal(a * b + width * x, width)
            return dists.IndepProd(product, dists.Normal(a + 0 * x))

        return model(PX=move, PY=seen)

    return make, np.random.default_rng(0).normal([6, 2], [width, 1], (30, 2))


def assert_right_or_refused(make, start, y, bounds=None):
    """On a noisy ridge that curves, only the profile is sure to give an answer."""
    found, stderr = [], 30**-0.5
    warned(lambda: found.append(pb.fit(make, start, y, bounds, rng=0)))
    fit, top = found[0], y[:, 1].mean()
    if not np.isnan(fit.stderr["a"]):
        assert fit.stderr["a"] == pytest.approx(stderr, 0.1)
        assert fit.theta["a"] == pytest.approx(top, abs=0.1 * stderr)
    warned(lambda: found.append(fit.profile("a", rng=0)))
    due = top + 1.96 * stderr * np.array([-1, 1])
    assert found[1].interval == pytest.approx(due, abs=0.1 * stderr)
    return fit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("width", "steerable"), [(0.03, True), (0.03, False), (0.15, False)]
)
def test_a_curved_ridge(width, steerable, by_particles):
    make, y = ridge(width, steerable)
    fit = assert_right_or_refused(make, {"a": 1.0, "b": 1.0}, y)
    if steerable:
        slope = fit.theta["b"] / fit.theta["a"]
        assert fit.converged and fit.stderr["b"] == pytest.approx(slope / 30**0.5, 0.12)


@pytest.mark.slow
def test_a_ridge_that_folds(by_particles):
    """The ridge is a parabola in `a`, and `c` is greatest at the top."""
    product, y = ridge(0.1)

    def make(a, c):
        return product(a, (c + 4 * (a - y[:, 1].mean()) ** 2) / a)

    assert_right_or_refused(make, {"a": 1.5, "c": 5.0}, y, {"a": (0.1, np.inf)})


@pytest.mark.parametrize("start", [1.0, 2.0])
@pytest.mark.parametrize(
    "width", [0.1, 0.02, pytest.param(0.01, marks=pytest.mark.slow)]
)
def test_the_error_along_a_smooth_ridge_does_not_depend_on_its_width(width, start):
    make, y = ridge(width, steerable=True)
    fit = pb.fit(make, {"a": start, "b": 1.0}, y, rng=0)
    assert fit.converged and fit.stderr["a"] == pytest.approx(30**-0.5, 0.05)


def test_noise_widens_the_interval_enough_to_keep_its_level():
    rng, x, covered = np.random.default_rng(0), np.linspace(-3, 3, 7), []
    for _ in range(60):
        loglik = -(x**2) / 2 + rng.normal(0, 1.0, 7)
        grid, curve, cutoff = adjusted_profile(x, loglik, np.full(7, 1.0), 1.96)
        assert cutoff < curve.max() - 1.96**2 / 2
        covered.append(np.diff(stats.norm.cdf(grid[curve >= cutoff][[0, -1]])))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.01)


@pytest.mark.slow
def test_a_higher_point_is_reported():
    noise = [150.0]
    fit = pb.fit(lambda sigma: level(sigma, noise[0]), {"sigma": 30.0}, NILE, rng=1)
    noise[0] = 120.0  # as if the fit had ended on a lower top
    with pytest.warns(pb.SmoothingWarning, match="higher than the fit"):
        fit.profile("sigma", rng=1)


def test_a_pickled_fit_keeps_its_local_model(fit, curve):
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(fit))))
    assert again.profile("sigma", rng=1).interval == curve.interval
    assert pickle.loads(pickle.dumps(curve)).interval == curve.interval


def test_a_model_that_cannot_be_stored_does_not_stop_its_fit():
    def make(sigma, lock=threading.Lock()):  # noqa: B008
        return level(sigma, 120.0)

    fit = pickle.loads(pickle.dumps(pb.fit(make, {"sigma": 30.0}, NILE)))
    with pytest.raises(ValueError, match=r"without its Model.*pb\.fit"):
        fit.profile("sigma")


@pytest.mark.parametrize(
    ("args", "says"),
    [(["sigam"], "one of .'sigma', 'noise'"), (["sigma", 95], "level")],
)
def test_bad_input(fit, args, says):
    with pytest.raises(ValueError, match=says):
        fit.profile(*args)
