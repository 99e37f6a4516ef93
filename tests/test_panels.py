"""Panels, from their likelihood to their results, against exact answers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from scipy import special, stats

import particles_backward as pb
from particles_backward.analyses.mle import problem
from particles_backward.analyses.parameters.likelihood import (
    best_filters,
    plain_filters,
)
from particles_backward.analyses.parameters.space import read_start
from particles_backward.reading.calls.chained import chain
from particles_backward.tracing import recording as trace
from tests.analyses.mle import cases
from tests.analyses.mle.test_fitting import assert_finds
from tests.simulators import Herd
from tests.tools import assert_agrees, simulate
from tests.zoo import AR, OU, Lagged, Linear


class Shifted(AR):
    default_params = {**AR.default_params, "b": 1.0}

    def PY(self, t, xp, x):
        return dists.Normal(x + self.b * self.u[t], self.noise)

    def posterior(self, y):
        return super().posterior(y - self.b * self.u)


def panel_of(make, lengths, inputs=lambda T: {}):
    given = {f"unit {k}": inputs(T) for k, T in enumerate(lengths)}
    data = {k: simulate(make(**given[k]), T) for k, T in zip(given, lengths)}
    return pb.Panel(data, inputs=given)


def shifted(lengths):
    return panel_of(Shifted, lengths, lambda T: {"u": np.random.randn(T)})


def each_model(make, panel, **theta):
    return [(make(**theta, **s.inputs), s.values) for s in panel.units.values()]


def by_posterior(model, y):
    return model.posterior(y)[2]


def trend(noise=0.5):
    return Linear(F=[[1, 1], [0, 1]], sd=[0, 0.3], G=[1, 0], noise=noise, sd0=[1, 1])


def regimes(sd=0.9):
    return cases.Regimes(p=0.9, q=0.8, low=-1.0, high=1.5, sd=sd)


class Uneven(OU):
    def posterior(self, y):
        return super().posterior(y) if len(y) > 1 else AR().posterior(y)


CHAINS = {
    "inputs": (Shifted, "noise", lambda T: {"u": np.random.randn(T)}, by_posterior),
    "a number": (AR, "noise", lambda T: {"rho": 1 / (T + 1)}, by_posterior),
    "t and xp": (Lagged, "noise", lambda T: {}, by_posterior),
    "Dirac parts": (trend, "noise", lambda T: {}, cases.kalman),
    "sub-steps": (Herd, "noise", lambda T: {"arrival": 8.0 + T}, by_posterior),
    "dt": (Uneven, "noise", lambda T: {"dt": 1 + np.arange(T - 1.0)}, by_posterior),
    "few states": (regimes, "sd", lambda T: {}, cases.Regimes.loglik),
}


@pytest.mark.parametrize("choose", [plain_filters, best_filters])
@pytest.mark.parametrize("name", CHAINS)
@pytest.mark.slow
def test_the_likelihood_is_unbiased(name, choose, by_particles):
    make, key, inputs, loglik = CHAINS[name]
    panel, theta = panel_of(make, [1, 6, 3, 1, 5], inputs), {key: 0.8}
    if name == "sub-steps":
        theta = {key: 2.0}
    truth = sum(loglik(*pair) for pair in each_model(make, panel, **theta))
    space, u = read_start(make, theta, None)
    filters = choose(space, u, chain(panel.units))
    runs = [filters.run(u, 2000) for _ in range(30)]
    assert_agrees([np.exp(value - truth) for value, _ in runs], 1.0, within=0.35)
    if name != "few states":
        assert runs[0][1].obstacle is None
        assert filters.twisted == (choose is best_filters)


def test_the_variance_only_adds_up():
    space, u = read_start(AR, {"rho": 0.8}, None)
    y = np.array([0.4, -1.1, 2.5])

    def variance(units):
        data = chain(pb.Panel(dict.fromkeys(range(units), y)).units)
        values = [
            plain_filters(space, u, data).run(u, 500, ESSrmin=0)[0] for _ in range(150)
        ]
        return np.var(values)

    assert variance(30) == pytest.approx(30 * variance(1), rel=0.4)


def exact_maximum(panel):
    def loglik(theta, _):
        return sum(by_posterior(*pair) for pair in each_model(Shifted, panel, **theta))

    return cases.maximum(cases.Case(dict, {"rho": 0.8, "b": 1.0}, None, loglik))


def test_fit(monkeypatch):
    panel, made, record = shifted([3, 8, 1, 5] * 6), [], trace._record
    monkeypatch.setattr(trace, "_record", lambda *a: made.append(1) or record(*a))
    fit = pb.fit(Shifted, {"rho": 0.1, "b": 0.2}, panel)
    assert_finds(fit, exact_maximum(panel))
    assert "Panel(24 units, T=1 to 8)" in repr(pickle.loads(pickle.dumps(fit)))
    assert len(made) < 40


class Farm(pb.Simulator):
    """Counts about a rate of the unit's own, which is a state that never moves."""

    nsteps = 1

    def PX0(self):
        return dists.IndepProd(dists.Dirac(3.0), dists.Normal(self.mu, self.tau))

    def PY(self, t, xp, x):
        return dists.Poisson(x[:, 0] + 0.5)

    def advance(self, t, x, h, rng):
        return np.stack([rng.poisson(np.exp(x[:, 1])), x[:, 1]], axis=1)


@pytest.mark.slow
def test_a_random_effect_that_is_a_constant_state():
    near, effects, n = {"mu": 1.5, "tau": 0.7}, np.linspace(-4, 5, 181), np.arange(300)
    y = np.array([cases.simulated(Farm(**near), 6, seed) for seed in range(12)])
    given = stats.poisson.pmf(n[:, None], np.exp(effects))
    later = (stats.poisson.pmf(y[:, 1:, None], n + 0.5) @ given).prod(axis=1)

    def loglik(model, y):
        W = 0.05 * stats.norm.pdf(effects, model.mu, model.tau)
        return np.log(later @ W * stats.poisson.pmf(y[:, 0], 3.5)).sum()

    fit = pb.fit(Farm, {"mu": 0.3, "tau": 0.3}, pb.Panel(dict(enumerate(y))))
    assert_finds(fit, cases.maximum(cases.Case(Farm, near, y, loglik)))


@pytest.mark.slow
def test_workers_change_nothing(monkeypatch):
    monkeypatch.setattr(problem, "_ROWS", 100)
    panel = shifted([4, 7] * 20)
    fits = [
        pb.fit(Shifted, {"rho": 0.1, "b": 0.2}, panel, n_jobs=n, rng=1) for n in (1, 2)
    ]
    assert fits[0].theta == pytest.approx(fits[1].theta, rel=1e-9)
    assert_finds(fits[0], exact_maximum(panel))
    one, two = (
        pb.smooth_series(Shifted(), panel, 100, None, n_jobs=n, rng=1) for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one.to_pandas(), two.to_pandas())


def test_smoothing():
    dates = pd.date_range("2020-01-01", periods=6, name="day")
    table = pd.DataFrame(
        {"site": list("aaaaaabbb"), "y": np.random.randn(9), "u": np.arange(9.0)},
        index=dates.append(dates[2:5]),
    )
    panel, model = pb.Panel(table, by="site", inputs=["u"]), Shifted()
    paths = pb.smooth_series(model, panel, 4000)
    exact = [model.posterior(y) for model, y in each_model(Shifted, panel)]
    long = paths.to_pandas()
    assert list(paths) == ["a", "b"] and long.index.names == ["site", "day"]
    assert paths["b"].time_index.equals(dates[2:5]) and not hasattr(model, "u")
    means = np.concatenate([each[0][:, 0] for each in exact])
    np.testing.assert_allclose(long["mean"], means, atol=0.04)
    assert paths.loglik == pytest.approx(exact[0][2] + exact[1][2], abs=1e-6)
    with pytest.raises(KeyError, match=r"no unit 'c'\. Some are 'a', 'b'"):
        paths["c"]


@pytest.mark.slow
def test_the_posterior():
    panel, grid = shifted([1, 6, 4, 9]), np.linspace(-1, 3, 81)
    post = pb.sample_posterior(Shifted, {"b": dists.Normal()}, panel, 1000, 2)
    exact = [[m.posterior(y) for m, y in each_model(Shifted, panel, b=b)] for b in grid]
    W = special.softmax([sum(e[2] for e in row) for row in exact] - grid**2 / 2)
    mean, sd = W @ grid, np.sqrt(W @ grid**2 - (W @ grid) ** 2)
    assert post.theta["b"].mean() == pytest.approx(mean, abs=0.12 * sd)
    assert post.theta["b"].std() == pytest.approx(sd, rel=0.1)
    for k, paths in enumerate(pickle.loads(pickle.dumps(post)).paths.values()):
        due = W @ [row[k][0][:, 0] for row in exact]
        np.testing.assert_allclose(paths.means(), due, atol=0.1)


def test_errors_name_the_unit():
    short = pb.Panel(
        {"a": np.ones(6), "b": np.ones(6)},
        inputs={"a": {"u": np.ones(6)}, "b": {"u": np.ones(4)}},
    )
    prior = {"b": dists.Normal()}
    for job in (
        lambda: pb.smooth_series(Shifted(), short),
        lambda: pb.fit(Shifted, {"b": 1.0}, short),
        lambda: pb.sample_posterior(Shifted, prior, short),
    ):
        with pytest.raises((IndexError, RuntimeError), match="In unit 'b': At t=4"):
            job()


def test_an_input_that_the_model_ignores():
    panel = pb.Panel({"a": np.ones(3)}, inputs={"a": {"u": np.ones(3)}})
    with pytest.raises(ValueError, match="no use for an input 'u'"):
        pb.smooth_series(AR(), panel)
