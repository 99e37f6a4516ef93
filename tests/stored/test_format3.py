"""What version 0.3.0 added: it opens, gives its values and runs on."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import particles_backward as pb
from tests.zoo import AR

from . import make
from .make import PUSHES, UNITS, YEARS, Y

STAGES = pytest.mark.parametrize("stage", ["half", "whole"])


@pytest.fixture(params=["format3", "format4"])
def load(request):
    return partial(make.reload, request.param)


def finished(load, name, stage):
    pf = load(f"{name}_{stage}")
    assert pf.t == (3 if stage == "half" else 6)
    pf.run()
    return pf


def unit_posterior(name, rho=0.8):
    shift = np.append(0.0, PUSHES[name][1:])
    return AR(rho=rho).posterior(UNITS[name], shift=shift)


def panel_loglik(rho):
    return sum(unit_posterior(name, rho)[2] for name in UNITS)


def innovations(y, pushes):
    mean, variance, found = 0.0, 1.0, []
    for value, push in zip(y, [*pushes[1:], 0.0]):
        gain = variance / (variance + 0.64)
        found.append((value - mean) / (variance + 0.64) ** 0.5)
        mean = 0.8 * (mean + gain * (value - mean)) + push
        variance = 0.64 * (1 - gain) * variance + 0.49
    return found


@STAGES
@pytest.mark.parametrize("name", ["simulator", "simulator_ahead"])
def test_a_simulator(load, name, stage):
    pf, (mean, _, loglik) = finished(load, name, stage), AR().posterior(Y)
    assert pf.logLt == pytest.approx(loglik, abs=0.3)
    np.testing.assert_allclose(pb.ffbs_genealogy(pf).means(), mean[:, 0], atol=0.25)
    ahead = pb.forecast(pf, 1).states.means()
    assert ahead == pytest.approx(0.8 * mean[-1], abs=0.15)


@STAGES
def test_a_coupled_simulator_of_counts(load, stage):
    pf, k = finished(load, "simulator_pairs", stage), np.arange(20)
    survive, arrive = stats.binom.pmf(k, k[:, None], 0.8), k - k[:, None]
    move = np.linalg.matrix_power(survive @ stats.poisson.pmf(arrive, 0.2), 2)
    seen = stats.norm.pdf(Y[:, None], k, 0.8)
    before, after = [stats.poisson.pmf(k, 1.0) * seen[0]], [np.ones(len(k))]
    for early, late in zip(seen[1:], seen[:0:-1]):
        before.append(before[-1] @ move * early)
        after.append(move @ (late * after[-1]))
    mean = np.multiply(before, after[::-1]) @ k / before[-1].sum()
    np.testing.assert_allclose(pb.smooth(pf).means(), mean, atol=0.15)
    assert pf.summaries.itrc[-1] == pytest.approx(mean.sum(), abs=0.5)


def test_a_panel_and_its_paths(load):
    panel = load("panel")
    assert repr(panel) == "Panel(2 units, T=12 to 24)"
    for paths in load("panel_paths"), pb.smooth_series(make.pushed(0.8), panel):
        assert paths.loglik == pytest.approx(panel_loglik(0.8))
        assert paths.to_pandas().index[-1] == ("south", 2012)
        for name in UNITS:
            due = unit_posterior(name)[0][:, 0]
            np.testing.assert_allclose(paths[name].means(), due, atol=0.15)
            seen = paths.observations()[name].means()
            np.testing.assert_allclose(seen, due, atol=0.25)


def test_the_fit_of_a_panel_and_its_forecast(load):
    fit = load("panel_fit")
    rho = fit.theta["rho"]
    top, *beside = (panel_loglik(rho + gap) for gap in (0, -0.02, 0.02))
    assert fit.converged and top > max(beside) and fit.loglik == pytest.approx(top)
    assert "2 units" in repr(fit) and len(fit.plot()) == 1
    future = {name: {"push": np.zeros(2)} for name in UNITS}
    for ahead in load("panel_forecast"), pb.forecast(fit, 2, inputs=future):
        for name, first in ("north", 2025), ("south", 2013):
            due = unit_posterior(name, rho)[0][-1] * rho ** np.arange(1, 3)
            np.testing.assert_allclose(ahead[name].states.means(), due, atol=0.08)
            assert list(ahead[name].time_index) == [first, first + 1]


def test_the_posterior_of_a_panel_extends(load):
    post, rhos = load("panel_posterior"), np.linspace(-1, 1, 41)
    stored = post.theta["rho"]
    rho = post.extend(200).theta["rho"]
    np.testing.assert_array_equal(rho[:, :200], stored)
    weights = np.exp([panel_loglik(rho) - 2 * rho**2 for rho in rhos])
    assert rho.mean() == pytest.approx(np.average(rhos, weights=weights), abs=0.05)
    assert np.shape(post.paths["south"]) == (12, 400)


def test_residuals(load):
    found = load("residuals")
    np.testing.assert_allclose(found.values, innovations(YEARS, [0] * 24), atol=0.1)
    assert found.to_pandas().index[0] == 2001 and len(found.plot()) == 3
    for found in load("panel_residuals"), pb.residuals(load("panel_paths")):
        assert "Kalman" in repr(found) and len(found.to_pandas()) == 36
        for name in UNITS:
            due = innovations(UNITS[name], PUSHES[name])
            np.testing.assert_allclose(found[name].values, due)
