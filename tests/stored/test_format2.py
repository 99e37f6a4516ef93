"""What version 0.2.0 added: it opens, runs on, extends and forecasts."""

from functools import partial

import numpy as np
import pytest

import particles_backward as pb
from tests import exact
from tests.zoo import AR

from . import make
from .make import JUMP, YEARS, Y

STAGES = pytest.mark.parametrize("stage", ["half", "whole"])
MEAN, _, LOGLIK = AR().posterior(Y)
RHOS = np.linspace(-2, 2, 81)


@pytest.fixture(params=["format2", "format3", "format4"])
def load(request):
    return partial(make.reload, request.param)


def finished(load, name, stage):
    pf = load(f"{name}_{stage}")
    assert pf.t == (3 if stage == "half" else 6)
    pf.run()
    return pf


def posterior_mean_of_rho():
    logs = [AR(rho=rho).posterior(Y)[2] - 2 * rho**2 for rho in RHOS]
    return np.average(RHOS, weights=np.exp(logs))


@STAGES
@pytest.mark.parametrize("name", ["ahead", "ahead_stock"])
def test_a_look_ahead_filter(load, name, stage):
    pf = finished(load, name, stage)
    assert pf.fk.steered and "learnt" in pf.fk.reason
    np.testing.assert_allclose(pf.summaries.logLts, [np.nan] * 5 + [LOGLIK])
    for smoother in pb.smooth, pb.ffbs_hybrid, pb.marginals:
        np.testing.assert_allclose(smoother(pf).means(), MEAN[:, 0], atol=0.15)
    ahead = pb.forecast(pf, 1).states.means()
    assert ahead == pytest.approx(0.8 * MEAN[-1], abs=0.1)


@STAGES
def test_the_collectors_of_a_look_ahead_filter(load, stage):
    found, early = finished(load, "ahead", stage).summaries, [np.nan] * 5
    np.testing.assert_allclose(found.imhp, [*early, MEAN.sum()], atol=0.3)
    means = [moments["mean"] for moments in found.moments]
    np.testing.assert_allclose(means, [*early, MEAN[-1, 0]], atol=0.1)


@STAGES
def test_a_look_ahead_filter_with_a_deterministic_component(load, stage):
    pf, F = finished(load, "ahead_dirac", stage), [[1, 1], [0, 1]]
    mean, _, loglik = exact.kalman_smoother(
        Y, F, np.diag([0, 0.09]), [1, 0], 1, np.eye(2)
    )
    assert pf.fk.has_dirac and pf.logLt == pytest.approx(loglik)
    np.testing.assert_allclose(pb.smooth(pf).means(), mean, atol=0.15)


@STAGES
def test_a_look_ahead_filter_that_backed_off(load, stage):
    pf, grid = finished(load, "ahead_plain", stage), np.linspace(-5, 5, 400)
    W, loglik = exact.grid_smoother(pf.fk.ssm, pf.fk.data, grid)
    assert not pf.fk.steered and pf.logLt == pytest.approx(loglik, abs=1)
    sizes = np.abs(pb.smooth(pf)).mean(axis=1)
    np.testing.assert_allclose(sizes, W @ np.abs(grid), atol=0.1)


@STAGES
@pytest.mark.parametrize("name", ["conditional", "conditional_ahead"])
def test_a_conditional_filter(load, name, stage):
    pf = finished(load, name, stage)
    np.testing.assert_array_equal(np.array(pf.hist.X)[:, 0], Y)
    np.testing.assert_allclose(pb.smooth(pf).means(), MEAN[:, 0], atol=0.25)


def test_a_gibbs_sampler_runs_again(load):
    sampler, truth = load("gibbs"), posterior_mean_of_rho()
    stored = sampler.chain.theta["rho"].copy()
    sampler.step(1)
    sampler.run()
    again = sampler.chain.theta["rho"]
    assert not np.isin(again, stored).any()
    assert (stored.mean(), again.mean()) == pytest.approx((truth, truth), abs=0.12)


def test_a_smoothed_series_and_its_forecast(load):
    paths, (mean, _, loglik) = load("series"), AR().posterior(YEARS)
    assert paths.loglik == pytest.approx(loglik) and "look-ahead" in paths.method
    assert "Filter: look-ahead" in repr(paths.diagnostics)
    np.testing.assert_allclose(paths.to_pandas()["mean"], mean[:, 0], atol=0.15)
    assert len(paths.plot(observations=True).lines) == 7
    for ahead in load("forecast"), pb.forecast(paths, 3):
        due = mean[-1] * 0.8 ** np.arange(1, 4)
        np.testing.assert_allclose(ahead.observations.means(), due, atol=0.12)
        assert list(ahead.to_pandas().index) == [2025, 2026, 2027]
        assert "y mean" in repr(ahead) and ahead.plot()[0].get_ylabel() == "y"


def test_a_fit(load):
    fit = load("fit")
    rhos = fit.theta["rho"] + np.array([0, -0.02, 0.02])
    top, *beside = (AR(rho=rho).posterior(YEARS)[2] for rho in rhos)
    assert fit.converged and top > max(beside) and fit.loglik == pytest.approx(top)
    assert "T=24" in repr(fit) and len(fit.plot()) == len(fit.to_pandas()) == 1
    ahead, last = pb.forecast(fit, 1), AR(rho=rhos[0]).posterior(YEARS)[0][-1]
    assert ahead.states.means() == pytest.approx(rhos[0] * last, abs=0.05)
    assert list(ahead.time_index) == [2025]


def test_a_posterior_extends_and_forecasts(load):
    post = load("posterior")
    stored = post.theta["rho"]
    rho = post.extend(200).theta["rho"]
    np.testing.assert_array_equal(rho[:, :300], stored)
    assert rho[:, 300:].mean() == pytest.approx(posterior_mean_of_rho(), abs=0.1)
    assert np.shape(post.paths) == (6, 1000) and "2 chains of 500" in repr(post)
    assert post.plot().shape == (1, 2) and post.rhat["rho"] < 1.05
    ahead, due = pb.forecast(post, 1), np.mean(rho.T.ravel() * post.paths[-1])
    assert ahead.states.means()[0] == pytest.approx(due, abs=0.03)
    assert list(ahead.time_index) == [2007]


# From format 3 on, a chain may borrow its steering, which is then not quite exact.
@pytest.mark.parametrize(("folder", "noise"), [("format2", 0), ("format3", 0.02)])
def test_a_posterior_with_look_ahead_filters_extends(folder, noise):
    post = make.reload(folder, "steered").extend(20)
    sigmas, logliks = post.theta["sigma"][0, 400:], post.logliks[0, 400:]
    assert len(set(sigmas)) > 3
    truth = [AR(rho=1, sigma=s, noise=0.3).posterior(JUMP)[2] for s in sigmas]
    np.testing.assert_allclose(logliks, truth, atol=noise)
