import pickle

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from particles import kalman
from particles import state_space_models as ssms
from scipy import stats

import particles_backward as pb
from particles_backward.results.report import Diagnostics
from particles_backward.results.whiteness import run_tests
from tests import exact
from tests.analyses.mle import cases
from tests.simulators import Herd
from tests.tools import poor_on_purpose, simulate
from tests.zoo import AR, OU, Lagged, Linear, LocalLevel, OwnNormal, Y, unsteerable


def check(model, y, **options):
    paths = pb.Trajectories(
        np.zeros((len(y), 1)), None, Diagnostics.blank(len(y), None)
    )
    paths.source = pb.Bootstrap(model, y)  # as smooth_series leaves it, in no time
    return pb.residuals(paths, **options)


def innovations(model, y):
    """Return them and each time's log-likelihood, by Kalman's filter."""
    F, Q, G, R, P = map(np.atleast_2d, model.matrices())
    z, logliks, mean = np.full(len(y), np.nan), np.zeros(len(y)), np.zeros(len(F))
    for t, value in enumerate(y):
        if not np.isnan(value):
            sd = np.sqrt(G @ P @ G.T + R).item()
            z[t] = (value - G @ mean).item() / sd
            logliks[t] = stats.norm.logpdf(z[t]) - np.log(sd)
            gain = (P @ G.T).ravel() / sd
            mean, P = mean + gain * z[t], P - np.outer(gain, gain)
        mean, P = F @ mean, F @ P @ F.T + Q
    return z, logliks


def trend(sd0=100.0):
    return Linear(F=[[1, 1], [0, 1]], sd=[0, 0.05], G=[1, 0], noise=1.0, sd0=[sd0] * 2)


def seasons():
    model = cases.seasons().Model(0.05, 0.2, 0.3)
    model.sd0 = [30] * 5
    return model


LINEAR = {"vague": LocalLevel(sigma0=1e4), "trend": trend(), "seasons": seasons()}


@pytest.mark.parametrize("route", ["Kalman's filter", "particle filters"])
@pytest.mark.parametrize("model", LINEAR.values(), ids=LINEAR)
@poor_on_purpose
def test_they_are_kalmans_innovations(model, route, request):
    y = simulate(model, 40, seed=1)  # how many times are hard depends on the data
    y[[7, 8, 30]], y[20] = np.nan, y[20] + 4
    if route == "particle filters":
        request.getfixturevalue("by_particles")
    found, (z, logliks) = check(model, y, N=20_000), innovations(model, y)
    sure, within = ~found.unreliable, 1e-6 if route[0] == "K" else 0.12
    assert found.method == route and sure.sum() >= 38
    np.testing.assert_allclose(found.values[sure], z[sure], within / 2, within)
    np.testing.assert_allclose(found.logliks[sure], logliks[sure], within, 4 * within)
    assert found.logliks.sum() == pytest.approx(logliks.sum(), abs=8 * within)


@pytest.mark.parametrize("route", ["Kalman's filter", "particle filters"])
def test_vectors_with_partial_gaps(route, request):
    F, R = np.array([[0.5, 0.2], [0.0, 0.7]]), np.array([[1.0, 0.6], [0.6, 1.0]])
    model = kalman.MVLinearGauss(F=F, covX=np.eye(2), covY=R)
    y = simulate(model, 8)
    y[2, 0] = y[4, 1] = y[5] = np.nan
    if route == "particle filters":
        request.getfixturevalue("by_particles")
    lags = np.subtract.outer(range(8), range(8))
    power = np.linalg.matrix_power
    walk = np.block([[power(F, abs(k)) * (k >= 0) for k in row] for row in lags])
    cov, seen = walk @ walk.T + np.kron(np.eye(8), R), ~np.isnan(y.ravel())
    z = np.linalg.solve(np.linalg.cholesky(cov[seen][:, seen]), y.ravel()[seen])
    found = check(model, y)
    np.testing.assert_array_equal(np.isnan(found.values), np.isnan(y))
    np.testing.assert_allclose(found.values.ravel()[seen], z, atol=0.05)
    first = found.to_pandas()["y[1]"].iloc[0]
    assert first["97.5%"] == pytest.approx(1.96 * 2**0.5, abs=0.1)
    assert "y[1]: mean is 0" in repr(found)


def test_only_a_proof_leads_to_kalmans_filter():
    def method(**laws):
        return check(AR(**laws), Y, N=2000).method

    assert (
        method(PX=lambda t, xp: dists.Normal(xp / 3 + np.cos(t), 1 + t))
        == "Kalman's filter"
    )
    for laws in (
        {"PX": lambda t, xp: dists.Normal(np.minimum(xp, 1e3))},
        {"PY": lambda t, xp, x: dists.Normal(x, 30 + x)},
        {"PY": lambda t, xp, x: dists.Normal(x * x if t == 0 else x)},
    ):
        assert method(**laws) == "particle filters"


@pytest.mark.parametrize("model", [Lagged(), OU()])
def test_shares_of_the_likelihood(model):
    totals = [
        AR().posterior(Y[:1])[2],
        *(model.posterior(Y[:T])[2] for T in range(2, 7)),
    ]
    np.testing.assert_allclose(check(model, Y).logliks.cumsum(), totals, atol=0.05)


def test_few_states_are_exact():
    model = cases.regimes().Model(**cases.regimes().near)
    y = simulate(model, 30)
    found, W, means = check(model, y), model.PX0().p, [model.low, model.high]
    for t, value in enumerate(y):
        due = stats.norm.ppf(W @ stats.norm.cdf(value, means, model.sd))
        assert found.values[t] == pytest.approx(due, abs=1e-9)
        W = W * stats.norm.pdf(value, means, model.sd)
        W = W / W.sum() @ model.chain()
    assert found.logliks.sum() == pytest.approx(model.loglik(y))


class OnlyDensity(dists.ProbDist):
    def __init__(self, law):
        self.logpdf = law.logpdf


def zeros_too(x):
    return dists.Mixture([0.3, 0.7], dists.Dirac(0), dists.Poisson(np.exp(1 + x / 2)))


LAWS = {
    "counts": lambda x: dists.Poisson(np.exp(x / 2)),
    "binary": lambda x: dists.Binomial(1, 1 / (1 + np.exp(x))),
    "overdispersed": lambda x: dists.NegativeBinomial(2.0, 1 / (1 + np.exp(x / 2))),
    "zeros": zeros_too,
    "heavy": lambda x: dists.Student(3, x, 0.5),
    "volatility": lambda x: dists.Normal(0.0, np.exp(x / 2)),
    "own": lambda x: OwnNormal(x, 0.7),
    "product": lambda x: dists.IndepProd(dists.Poisson(np.exp(x / 2)), dists.Normal(x)),
}


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
@poor_on_purpose
@pytest.mark.slow
def test_they_are_standard_normal_under_the_true_model(law):
    model = AR(PY=lambda t, xp, x: law(x))
    z = check(model, simulate(model, 300), N=2000).values.ravel()
    assert stats.kstest(z, "norm").pvalue > 0.005
    assert min(test.p_value for test in run_tests([z])) > 0.002


@pytest.mark.parametrize("name", ["counts", "heavy"])
@pytest.mark.slow
def test_a_law_with_only_a_density(name):
    model = AR(PY=lambda t, xp, x: LAWS[name](x))
    y = simulate(model, 6)
    bare = AR(PY=lambda t, xp, x: OnlyDensity(LAWS[name](x)))
    found, due = (check(each, y, N=4000, rng=1) for each in (bare, model))
    np.testing.assert_allclose(found.values, due.values, atol=0.06)
    assert found.to_pandas().predicted.isna().all()


def test_a_simulator():
    y = simulate(Herd(), 12)
    model, grid = Herd(), np.arange(120)
    W, P, due = stats.poisson.pmf(grid, 30.0), model.matrix(), []
    for value in y:
        due.append(stats.norm.ppf(W @ stats.norm.cdf(value, grid, 2.0)))
        W = W * stats.norm.pdf(value, grid, 2.0)
        W = W / W.sum() @ P
    np.testing.assert_allclose(check(model, y).values, due, atol=0.08)


@poor_on_purpose
def test_counts_after_a_jump():
    model = LocalLevel(sigma=0.05, PY=lambda t, xp, x: dists.Poisson(np.exp(3 + x)))
    y, grid = np.repeat([20, 60], 15), np.linspace(-3, 3, 600)
    found = check(model, y)
    totals = [exact.grid_smoother(model, y[:T], grid)[1] for T in range(1, 31)]
    sure = ~found.unreliable
    assert sure.sum() >= 27
    np.testing.assert_allclose(
        found.logliks[sure], np.diff(totals, prepend=0)[sure], atol=0.3
    )


def test_times_that_cannot_be_had_are_named():
    model = LocalLevel(noise=0.1, PX=lambda t, xp: unsteerable(dists.Normal(xp, 0.2)))
    y = pd.Series(np.repeat([0.0, 3.0], 10), pd.date_range("2020-01-01", periods=20))
    with pytest.warns(pb.SmoothingWarning, match=r"not reliable.*2020-01-11"):
        found = check(model, y)
    z, _ = innovations(model, y.to_numpy())
    assert not found.unreliable[:10].any() and "unreliable: 2020-01-11" in repr(found)
    assert np.abs(found.values - z)[~found.unreliable].max() < 0.3


def p_values(found):
    rows = repr(found).splitlines()[2:7]
    return {row[:12].strip(): float(row.split()[-1]) for row in rows}


def test_they_expose_a_missing_season():
    y = simulate(LocalLevel(), 120) + 1.5 * np.tile([1.0, 0, -1, 0], 30)
    found = p_values(pb.residuals(pb.fit(LocalLevel, {"noise": 1.0}, y)))
    assert found["no autocorre"] < 1e-6 < found["mean is 0"]


@poor_on_purpose
def test_they_expose_overdispersion():
    model = ssms.DiscreteCox(mu=3.0, sigma=0.05, phi=0.9)
    y = np.random.negative_binomial(8, 8 / (8 + 20), 80)
    assert repr(check(model, y, N=2000)).splitlines()[3].split()[-1].count("e-") == 1


def test_the_tests_have_their_level():
    series = np.where(
        np.random.rand(400, 3, 40) < 0.1, np.nan, np.random.randn(400, 3, 40)
    )
    p = np.array([[test.p_value for test in run_tests(list(z))] for z in series])
    assert np.all(np.abs((p < 0.1).mean(axis=0) - 0.1) < 0.05)


def test_the_result():
    y = pd.Series(np.tile(Y, 4), pd.date_range("2020-01-01", periods=24))
    y.iloc[[3, 10]] = np.nan, 6.0
    found = pickle.loads(pickle.dumps(pb.residuals(pb.smooth_series(AR(), y))))
    table = found.to_pandas()
    assert (
        "largest are at 2020-01-11 (+" in repr(found)
        and "<table>" in found._repr_html_()
    )
    assert table.index.equals(y.index) and table.loglik.iloc[3] == 0
    np.testing.assert_allclose(
        table.residual,
        1.96 * (y - table.predicted) / (table["97.5%"] - table.predicted),
        1e-4,
    )
    by_time, quantiles, memory = found.plot()
    np.testing.assert_array_equal(by_time.lines[0].get_ydata(), found.values)
    assert len(quantiles.lines[0].get_xdata()) == 23 and len(memory.containers[0]) == 6


@poor_on_purpose
@pytest.mark.parametrize("source", ["series", "fit", "posterior"])
def test_a_panel(source):
    panel = pb.Panel(
        {"a": Y, "b": 2 * Y[:4]}, inputs={"a": {"rho": 0.2}, "b": {"rho": 0.9}}
    )
    result = {
        "series": lambda: pb.smooth_series(AR(), panel),
        "fit": lambda: pb.fit(AR, {"noise": 0.8}, panel),
        "posterior": lambda: pb.sample_posterior(
            AR, {"noise": dists.Normal(0.8, 1e-4)}, panel, 20, 1
        ),
    }[source]()
    found, noise = pb.residuals(result), result.model.noise if source == "fit" else 0.8
    due = [
        AR(rho=rho, noise=noise).posterior(y)[2]
        for rho, y in [(0.2, Y), (0.9, 2 * Y[:4])]
    ]
    assert [found[name].logliks.sum() for name in found] == pytest.approx(due, 1e-3)
    np.testing.assert_array_equal(found.values[6:], found["b"].values)
    assert found.to_pandas().loc["b"].shape == (4, 8) and " in 'b' (" in repr(found)
    assert len(found.plot()[0].lines) == 2 + 3


def test_bad_input():
    pf = pb.SMC(fk=pb.Bootstrap(AR(), Y))
    with pytest.raises(TypeError, match=r"Pass pb\.smooth_series"):
        pb.residuals(pf)
    with pytest.raises(ValueError, match="N must be"):
        check(AR(), Y, N=0)
