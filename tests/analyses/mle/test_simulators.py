"""Long simulators, budgets and interruptions."""

from types import SimpleNamespace

import numpy as np
import pytest
from particles import distributions as dists

import particles_backward as pb
from benchmarks.long_series import no_steering
from particles_backward.analyses.mle import gradients, ledger, response, simulators
from particles_backward.analyses.mle.ascent import Ascent
from particles_backward.analyses.mle.frame import Frame
from particles_backward.analyses.mle.problem import Problem
from particles_backward.analyses.parameters.space import read_start
from particles_backward.reading.data.panel import read_units
from tests.tools import warned
from tests.zoo import AR

from . import cases
from .test_fitting import NILE, level

pytestmark = pytest.mark.usefixtures("by_particles")


class Drift(pb.Simulator):
    """An autoregression about `mu`."""

    nsteps = 1

    def PX0(self):
        return dists.Normal(self.mu, 1.0)

    def PY(self, t, xp, x):
        return dists.Normal(x, 0.8)

    def advance(self, t, x, h, rng):
        return self.mu + self.rho * (x - self.mu) + self.sigma * rng.normal()

    def loglik(self, y):
        return AR(rho=self.rho, sigma=self.sigma).posterior(y - self.mu)[2]


class Untraced(Drift):
    def advance(self, t, x, h, rng):
        return np.array(super().advance(t, x, h, rng).tolist())


NEAR = {"mu": 1.0, "rho": 0.6, "sigma": 0.7}
CASE = cases.Case(Drift, NEAR, 1 + cases.simulated(AR(rho=0.6), 300), Drift.loglik)


def loglik_at(Model, theta, y, N):
    space, u = read_start(Model, theta, None)
    rng, silent = np.random.default_rng(1), lambda *args: None
    return Problem(space, u, read_units(y), rng, 1, silent).plain(u).but(N=N), u


def frame_at(u, scales, longest=1e3):
    return Frame.diagonal(np.array(u), np.array(scales), True, (0, longest))


@pytest.mark.parametrize("Model", [Drift, Untraced])
@pytest.mark.parametrize("source", [gradients.by_replay, gradients.by_differences])
def test_scores_add_up_to_the_gradient(Model, source):
    theta, y = {"mu": 0.3, "rho": 0.1, "sigma": 1.5}, CASE.y[:100]
    noisy, u = loglik_at(Model, theta, y, 5000)
    frame = frame_at(u, [0.1, 0.2, 0.1])
    runs = [source(noisy.renewed(), frame, 0.0).rows.sum(axis=0) for _ in range(6)]

    def loglik(v):
        return Drift(**dict(zip(theta, v))).loglik(y)

    due = [(loglik(u + axis / 10) - loglik(u - axis / 10)) * 5 for axis in frame.axes]
    assert np.abs(due).min() > 1
    assert np.mean(runs, axis=0) == pytest.approx(due, abs=0.25)


class Unseeded:
    """A log-likelihood whose `terms` have new noise at each call."""

    units, space = 1, SimpleNamespace(bounded=np.ones(2, bool))

    def near(self, u, settled):
        return self

    def measured(self, u):
        return self

    def __call__(self, u):
        return self.terms(u).sum()


def test_a_filter_that_loses_track_spoils_no_difference():
    class Lost(Unseeded):
        def terms(self, u):
            lost = (np.arange(200) // 20 == 3) & (u[0] > 0)
            return np.full(200, u @ [0.01, 0.02]) - 30 * lost

    rows = gradients.by_differences(Lost(), frame_at([0, 0], [1, 1]), 1.0).rows
    assert rows.sum(axis=0) == pytest.approx([2, 4], 0.2)  # less the lost stretch


def test_filters_that_go_astray_do_not_shorten_the_axes():
    """Each run loses the data for a third of the series, so the median often has."""
    rng = np.random.default_rng(0)

    class Astray(Unseeded):
        variance = 100.0**2

        def terms(self, u):
            lost = (rng.random(10) < 0.35).repeat(20) * rng.exponential(5, 200)
            return np.full(200, u @ [0.01, 0.02]) - lost

    ascent = Ascent(Astray(), gradients.by_differences, frame_at([0, 0], [0.1, 0.1]))
    frame = ascent.run(20, lambda u: None).frame
    assert np.linalg.svd(frame.axes)[1].min() >= 0.099


class Passage(Unseeded):
    """The data fix the mean time through two stages, and hardly their shares of it.

    Each value has noise of sd 3, as with the two rates of measles.
    """

    variance = 9.0

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.X = np.linalg.qr(self.rng.normal(size=(400, 3)))[0]

    def errors(self, u):
        return np.array([np.log(np.exp(-u).mean()) / 0.02, (u[0] - u[1]) / 0.6])

    def terms(self, u):
        residuals = self.X @ [*self.errors(u), 20]  # their top is at zero
        return self.rng.normal(0, 3 / 20, 400) - residuals**2 / 2


def test_noisy_differences_keep_to_a_ridge_that_curves():
    start, losses = frame_at([0.3, -0.1], [0.03, 0.03], 2), []
    for loglik in map(Passage, range(20)):
        ascent = Ascent(loglik, gradients.by_differences, start)
        end = ascent.run(30, lambda u: None, 0.0).frame.u
        losses.append(np.square(loglik.errors(end)).sum() / 2)
    assert np.mean(losses) < 0.3


def test_a_replay_that_meets_a_jump_spoils_no_other_time():
    rows = np.random.default_rng(0).standard_t(3, (1000, 2))
    spoilt = np.vstack([rows, [[1e16, 0.0], [0.0, -1e9]]])
    kept = gradients._without_spikes(spoilt)
    assert kept.sum(axis=0) == pytest.approx(rows.sum(axis=0))


def test_replays_are_refused_for_counts():
    case = cases.epidemic()
    counts = loglik_at(case.Model, case.near, case.y, 200)
    assert gradients.scales_by_replay(*counts) is None
    assert gradients.scales_by_replay(*loglik_at(Drift, NEAR, CASE.y, 200)) is not None


@pytest.mark.slow
@pytest.mark.parametrize("few", [0, 10], ids=["by replay", "by differences"])
def test_a_long_simulator_is_fitted_and_checked_on_a_budget(few, monkeypatch):
    monkeypatch.setattr(simulators, "_LONG", 0)
    monkeypatch.setattr(simulators, "_FEW", few)
    monkeypatch.setattr(response, "MOVES", 0)
    start, found = {"mu": -1.0, "rho": 0.1, "sigma": 3.0}, []
    with no_steering():
        warned(lambda: found.append(pb.fit(Drift, start, CASE.y, rng=1)))
    (theta, stderr, loglik), (fit,) = cases.maximum(CASE), found
    table = fit.to_pandas()
    assert fit.method == "stochastic approximation" and fit.converged
    assert np.all(np.abs(table.estimate - theta) < 0.3 * stderr)
    np.testing.assert_allclose(table.stderr, stderr, rtol=0.25)
    assert fit.loglik == pytest.approx(fit.model.loglik(CASE.y), abs=0.2)
    assert fit.loglik == pytest.approx(loglik, abs=0.5)


def test_a_search_that_cannot_finish_gives_what_it_has(monkeypatch):
    monkeypatch.setattr(ledger, "_MOVES", 0)
    monkeypatch.setattr(ledger, "_FILTERS", 60)
    start = {"sigma": 1.0, "noise": 1000.0}
    with pytest.warns(pb.SmoothingWarning, match="not converged.*Start again"):
        fit = pb.fit(level, start, NILE, rng=1)
    assert not fit.converged and np.isnan(fit.stderr["sigma"])
    assert fit.loglik == pytest.approx(cases.kalman(fit.model, NILE), abs=0.01)
    assert fit.loglik > cases.kalman(level(**start), NILE) + 50


def test_ctrl_c_leaves_the_best_point_on_the_exception():
    case, calls = cases.regimes(), iter(range(10**6))

    def make(**theta):
        if next(calls) == 120:
            raise KeyboardInterrupt
        return case.Model(**theta)

    start = case.near | {"low": -3.0, "sd": 3.0}
    with pytest.raises(KeyboardInterrupt) as caught:
        pb.fit(make, start, case.y, rng=1)
    fit = caught.value.fit
    assert not fit.converged and "interrupted" in repr(fit)
    assert fit.loglik == pytest.approx(fit.model.loglik(case.y))
    assert fit.loglik > case.Model(**start).loglik(case.y) + 50


def test_the_bar_shows_the_log_likelihood(capsys):
    fit = pb.fit(level, {"sigma": 30, "noise": 100}, NILE, progress=True)
    assert f"log-likelihood {fit.loglik:.1f}" in capsys.readouterr().err
