import copy

import numpy as np
import pytest

import particles_backward as pb
from particles_backward.smoothers.kernels import KERNELS
from particles_backward.smoothers.modes import history
from tests.tools import assert_agrees, bootstrap, poor_on_purpose, run, simulate, state
from tests.zoo import AR, OU, Lagged, Y


@pytest.mark.parametrize("model", [AR(), Lagged()], ids=type)
def test_direct_marginals_add_up_to_the_forward_estimate(model):
    pf = bootstrap(model, Y, collect=[pb.ForwardAdditive(add_func=state)])
    found = pb.marginals(pf)
    np.testing.assert_allclose(found.W.sum(axis=1), 1)
    assert set(found.diagnostics.evaluations[1:]) == {pf.N}
    assert found.means().sum() == pytest.approx(pf.summaries.forward_additive[-1])


@pytest.mark.parametrize("method", ["indexed", "hybrid", "reject"])
def test_exact_sparse_kernels_average_to_the_direct_weights(method):
    pf = bootstrap(AR(), Y)
    means = [pb.marginals(pf, method, Nparis=3).means() for _ in range(30)]
    assert_agrees(means, pb.marginals(pf).means(), within=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "mcmc", "coupled", "genealogy"])
def test_means_and_quantiles_agree_with_kalman(method):
    model = OU(nsteps=1)
    mean, cov, _ = model.posterior(Y)
    upper = mean[:, 0] + 1.2816 * np.sqrt(np.einsum("titi->t", cov))
    fk = pb.CoupledBootstrap(ssm=model, data=Y)
    runs = [pb.marginals(run(fk, 1000), method) for _ in range(20)]
    assert_agrees([found.means() for found in runs], mean, within=0.08)
    assert_agrees([found.quantiles(0.9) for found in runs], upper, within=0.15)


def test_an_unknown_method():
    with pytest.raises(ValueError, match="one of"):
        pb.marginals(bootstrap(AR(), Y), "exact")


def by_descendants(hist, lag):
    T, found = len(hist.X), []
    for t in range(T):
        horizon = min(t + lag, T - 1)
        W = hist.wgts[horizon].W
        for s in range(horizon, t, -1):
            W = np.bincount(hist.A[s], W, len(W))
        found.append(W)
    return np.array(found)


@poor_on_purpose
@pytest.mark.parametrize("lag", [0, 1, 2, 7, 33, 50, 98, 99, 10**12])
def test_a_lag_weighs_each_time_by_its_descendants(lag):
    pf = bootstrap(AR(), simulate(AR(), 100), N=40)
    found = pb.marginals(pf, "genealogy", lag=lag)
    np.testing.assert_allclose(found.W, by_descendants(pf.hist, lag), atol=1e-14)


def up_to(hist, horizon):
    part = copy.copy(hist)
    part.X, part.A, part.wgts = (
        list(each)[: horizon + 1] for each in (hist.X, hist.A, hist.wgts)
    )
    return part


@poor_on_purpose
@pytest.mark.parametrize("lag", [0, 3, 32, 70])
def test_a_lag_smooths_by_the_data_up_to_then(lag, monkeypatch):
    monkeypatch.setattr(history, "_STACKED", 7 * 30)
    model = AR(rho=0.999, sigma=0.02)  # it forgets slowly, so the horizon matters
    hist = bootstrap(model, simulate(model, 90), N=30).hist
    found = pb.marginals(hist, lag=lag).W
    known = np.zeros((90, 90, 30))
    for horizon in range(90):
        known[horizon, : horizon + 1] = pb.marginals(up_to(hist, horizon)).W
    for t in range(90):
        horizons = np.flatnonzero(np.abs(known[:, t] - found[t]).max(axis=1) < 1e-13)
        latest = min(t + lag, 89)
        assert len(horizons) == 1
        assert horizons[0] == latest or latest - lag / 32 < horizons[0] < latest < 89


@poor_on_purpose
@pytest.mark.parametrize("method", KERNELS)
def test_every_kernel_takes_a_lag(method):
    coupled = pb.CoupledBootstrap(ssm=OU(nsteps=1), data=Y)
    pf = run(coupled if method == "coupled" else pb.Bootstrap(AR(), Y), 200)
    whole, long, short, none = (
        pb.marginals(pf, method, lag=lag, rng=1) for lag in (None, len(Y), 2, 0)
    )
    np.testing.assert_allclose(long.W, whole.W, atol=1e-15)
    np.testing.assert_allclose(short.W[-3:], whole.W[-3:], atol=1e-15)
    np.testing.assert_array_equal(none.W, [each.W for each in pf.hist.wgts])
    assert np.abs(short.W[0] - whole.W[0]).max() > 1e-6


@poor_on_purpose
@pytest.mark.parametrize("method", ["mcmc", "hybrid", "coupled", "genealogy"])
def test_lagged_means_agree_with_kalman(method):
    model = OU(nsteps=1)
    exact = [model.posterior(Y[: t + 2])[0][t] for t in range(len(Y))]
    fk = pb.CoupledBootstrap(ssm=model, data=Y)
    means = [pb.marginals(run(fk, 1000), method, lag=1).means() for _ in range(12)]
    assert_agrees(means, exact, within=0.1)


@poor_on_purpose
def test_a_lag_on_a_rolling_history():
    pf = bootstrap(AR(), simulate(AR(), 30), N=40, store_history=12)
    lagged, whole = pb.marginals(pf, lag=4), pb.marginals(pf)
    np.testing.assert_allclose(lagged.W[-5:], whole.W[-5:])
    found = pb.marginals(pf, "genealogy", lag=4)
    np.testing.assert_allclose(found.W, by_descendants(pf.hist, 4), atol=1e-14)


@pytest.mark.parametrize("lag", [-1, 1.5, "3", True, np.inf])
def test_a_bad_lag(lag):
    with pytest.raises((TypeError, ValueError), match="lag must be a whole number"):
        pb.marginals(bootstrap(AR(), Y), lag=lag)
