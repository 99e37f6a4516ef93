"""Wholly linear models are exact in every call that chooses its method."""

import pickle
from collections import OrderedDict

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from particles import kalman
from scipy import optimize, special

import particles_backward as pb
from benchmarks.misses import Scalar
from tests import exact
from tests.tools import assert_agrees, exact_moments, moments
from tests.zoo import AR, Lagged, Linear, LocalLevel, Y

ONE_SD = special.ndtr(1.0)


def sd_of(result):
    return result.quantiles(ONE_SD) - result.means()


@pytest.mark.parametrize("model", [AR(), Lagged()], ids=["AR", "lagged"])
def test_the_smoother_and_its_paths(model):
    y = np.where(np.arange(6) == 2, np.nan, Y)
    mean, cov, loglik = model.posterior(y)
    paths = pickle.loads(pickle.dumps(pb.smooth_series(model, y, 7)))
    assert "Kalman" in paths.method and np.shape(paths) == (6, 7)
    assert paths.loglik == pytest.approx(loglik, abs=1e-12)
    assert not paths.mc_stderr.any() and paths.loglik_stderr == 0
    np.testing.assert_allclose(paths.means(), mean[:, 0])
    np.testing.assert_allclose(paths.most_probable()[:, 0], mean[:, 0])
    np.testing.assert_allclose(sd_of(paths) ** 2, np.einsum("titi->t", cov))
    draws = [moments(pb.smooth_series(model, y)) for _ in range(20)]
    assert_agrees(draws, exact_moments(mean, cov), within=0.1)


def test_a_function_has_the_error_of_independent_draws():
    (mean, cov, _), paths = AR().posterior(Y), pb.smooth_series(AR(), Y, 10, 0.01)
    chances = special.ndtr(mean[:, 0] / np.sqrt(np.einsum("titi->t", cov)))
    found = paths.apply(lambda t, x: x > 0)
    error = np.sqrt(chances * (1 - chances) / 40_000)
    np.testing.assert_allclose(found.mc_stderr, error, rtol=0.1)
    assert np.all(np.abs(found.means() - chances) < 5 * error)


def test_filtered_laws_and_forecasts():
    paths = pb.smooth_series(AR(), Y)
    ends = [AR().posterior(Y[: t + 1]) for t in range(6)]
    live = paths.filtered()
    np.testing.assert_allclose(live.means(), [mean[-1, 0] for mean, *_ in ends])
    np.testing.assert_allclose(sd_of(live) ** 2, [c[-1, 0, -1, 0] for _, c, _ in ends])
    mean, cov, _ = AR().posterior([*Y, np.nan, np.nan])
    future, variance = pb.forecast(paths, 2), np.einsum("titi->t", cov)[6:]
    np.testing.assert_allclose(future.observations.means(), mean[6:, 0])
    assert list(future.to_pandas()) == ["mean", "2.5%", "50%", "97.5%"]
    np.testing.assert_allclose(sd_of(future.states) ** 2, variance)
    np.testing.assert_allclose(sd_of(future.observations) ** 2, variance + 0.64)


def test_many_coordinates_with_entries_missing():
    d, p = 24, 5
    F, G = np.random.randn(d, d) / 6, np.random.randn(p, d)
    Q, R = (np.cov(np.random.randn(k, 3 * k)) for k in (d, p))
    y = np.where(np.random.random((20, p)) < 0.3, np.nan, np.random.randn(20, p))
    paths = pb.smooth_series(kalman.MVLinearGauss(F, G, Q, R, cov0=np.eye(d)), y, 5)
    mean, sd, loglik = exact.kalman_smoother(y, F, Q, G, R, np.eye(d))
    np.testing.assert_allclose(paths.means(), mean, atol=1e-10)
    np.testing.assert_allclose(sd_of(paths), sd)
    assert paths.loglik == pytest.approx(loglik, abs=1e-9)


def test_a_moving_average_that_is_seen_exactly():
    """Its variance dies out, and a smoother that inverts the move would blow up."""
    model = Linear(F=[[0, 0], [1, 0]], sd=[1, 0], G=[1, 0.5], noise=0.0, sd0=[1, 1])
    y = np.random.randn(150)
    mean, sd, _ = exact.kalman_smoother(y, *model.matrices())
    paths = pb.smooth_series(model, y)
    np.testing.assert_allclose(paths.means(), mean, atol=1e-10)
    np.testing.assert_allclose(sd_of(paths), sd, atol=1e-7)


@pytest.mark.parametrize("y", [[[0.3, 0.9]], [[0.3, np.nan], [np.nan, 0.9]]])
def test_what_is_known_exactly_cannot_be_seen_exactly_again(y):
    def see(x):
        total = x @ [0.3, 0.7]
        return dists.IndepProd(dists.Normal(total, 0.0), dists.Normal(3 * total, 0.0))

    still = lambda xp: dists.IndepProd(*map(dists.Dirac, xp.T))  # noqa: E731
    model = Scalar(start=dists.MvNormal(cov=np.eye(2) + 0.3), move=still, see=see)
    with pytest.raises(ValueError, match="no noise"):
        pb.smooth_series(model, np.array(y))


def test_named_states_and_columns_in_any_order():
    def move(xp):
        now = dists.Cond(lambda x: dists.Dirac(2 * x["b"]))
        return dists.StructDist(OrderedDict(b=dists.Normal(0.8 * xp["b"], 0.7), a=now))

    def see(x):
        laws = OrderedDict(u=dists.Normal(x["a"] / 2, 0.8), v=dists.Normal(3.0, 1.0))
        return dists.StructDist(laws)

    first = dists.StructDist(OrderedDict(a=dists.Dirac(0.0), b=dists.Normal()))
    y = np.zeros(6, [("v", float), ("u", float)])
    y["v"], y["u"] = 3.0, [np.nan, *Y[1:]]
    paths = pb.smooth_series(Scalar(start=first, move=move, see=see), y)
    mean, _, loglik = AR().posterior(y["u"])
    np.testing.assert_allclose(paths.means()["b"], mean[:, 0])
    assert paths.loglik == pytest.approx(loglik + 6 * dists.Normal().logpdf(0))


def test_the_estimators_on_a_panel():
    units = {
        k: pd.Series(np.random.randn(n).cumsum()) for k, n in enumerate([30, 1, 20])
    }

    def loglik(sigma):
        matrices = LocalLevel(sigma=sigma).matrices()
        return sum(
            exact.kalman_smoother(y.to_numpy(), *matrices)[2] for y in units.values()
        )

    top = optimize.minimize_scalar(lambda s: -loglik(s), bounds=(0.01, 5))
    fit = pb.fit(LocalLevel, {"sigma": 3.0}, pb.Panel(units))
    assert fit.converged and fit.method == "the exact likelihood"
    assert fit.loglik == pytest.approx(-top.fun, abs=1e-4)
    prior = {"sigma": dists.Uniform(0.1, 2.0)}
    post = pb.sample_posterior(LocalLevel, prior, pb.Panel(units), 200, chains=1)
    assert post.logliks[0, -1] == pytest.approx(loglik(post.theta["sigma"][0, -1]))
    truth = exact.kalman_smoother(units[2].to_numpy(), *fit.model.matrices())
    assert np.all(np.abs(post.paths[2].means() - truth[0][:, 0]) < truth[1][:, 0])
