"""The Rao-Blackwellised filter and its smoother, against exact answers."""

import pickle
from collections import OrderedDict

import numpy as np
import pandas as pd
import particles
import pytest
from particles import collectors, kalman
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from benchmarks import shifts
from benchmarks.misses import Scalar
from benchmarks.switching import Drifting, Inflation, Tracker, over_all_paths
from particles_backward.base import compiling
from particles_backward.base.arrays import coordinates
from tests import exact
from tests.tools import assert_agrees, exact_moments, moments, poor_on_purpose, run
from tests.zoo import AR, Lagged, Linear, LocalLevel, Moves, Y


def collapsed(model, y, N=400, **options):
    return run(pb.RaoBlackwell(model, y), N, pb.SMC, **options)


def points(paths):
    return np.stack([coordinates(X) for X in paths])


def assert_right(model, y, mean, square, loglik, columns=slice(None), by=pb.smooth):
    """Twenty runs agree with the means, the mean squares and the likelihood."""
    pfs = [collapsed(model, y) for _ in range(20)]
    ratios = np.exp([pf.logLt - loglik for pf in pfs])
    assert_agrees(ratios, 1.0, within=0.4)
    sd = np.sqrt(square - mean**2).clip(0.2)
    z = np.array(
        [(points(by(pf))[..., columns] - mean[:, None]) / sd[:, None] for pf in pfs]
    )
    ratios = (
        ratios[:, None, None] / ratios.mean()
    )  # which takes out the bias of small N
    assert_agrees(ratios * z.mean(axis=2), 0 * mean, within=0.5)
    assert_agrees(
        ratios * ((z**2).mean(axis=2) - (square - mean**2) / sd**2),
        0 * mean,
        within=1.0,
    )


TURN = np.outer(np.arange(7), [15.0, 0]) + np.random.default_rng(0).normal(size=(7, 2))
TURN[4:, 1] += [1.5, 4.0, 6.0]
TURN[2], TURN[5, 0] = np.nan, np.nan


@poor_on_purpose
@pytest.mark.parametrize(
    "by", [pb.smooth, pb.ffbs_direct, pb.ffbs_hybrid, pb.ffbs_genealogy]
)
def test_a_target_that_manoeuvres(by):
    assert_right(Tracker(), TURN, *over_all_paths(Tracker(), TURN), by=by)


class Switching(ssms.StateSpaceModel):
    """A regime in the first column picks the matrix, and y sees the previous state."""

    F = np.array([[[0.9, 0.3], [1.0, 0.0]], [[-0.5, 0.0], [1.0, 0.0]]])
    chances = np.array([[0.8, 0.2], [0.3, 0.7]])

    def PX0(self):
        regime = dists.Categorical(np.array([0.5, 0.5]))
        return dists.IndepProd(regime, dists.Normal(), dists.Normal())

    def PX(self, t, xp):
        k = xp[:, 0].astype(int)
        z = np.einsum("nij,nj->ni", self.F[k], xp[:, 1:])
        regime = dists.Categorical(self.chances[k])
        return dists.IndepProd(regime, dists.Normal(z[:, 0], 0.5), dists.Dirac(z[:, 1]))

    def PY(self, t, xp, x):
        return dists.Normal(x[:, 1] - 0.7 * xp[:, 2] if t else x[:, 1], 0.3)

    def given(self, y, regimes):
        F, Q, lag = self.F[np.roll(regimes, 1)], np.diag([0.25, 0]), [[0, -0.7]]
        return exact.gaussian_posterior(y, F, Q, [1, 0], 0.09, np.eye(2), lag)

    def log_chance(self, a):
        return np.log(0.5 * self.chances[a[:-1], a[1:]].prod())


def test_matrices_that_a_regime_picks():
    assert pb.RaoBlackwell(Switching(), Y).linear == (1, 2)
    assert_right(Switching(), Y, *over_all_paths(Switching(), Y))


def jumps(xp):
    return dists.Mixture([0.8, 0.2], dists.Normal(xp, 0.3), dists.Normal(0.5 * xp, 2.0))


NOISES = {
    "mixtures": (jumps, shifts.outliers(0.4)),
    "Student": (lambda xp: dists.Student(4.0, xp, 0.5), shifts.student(3.0, 0.5)),
}


@pytest.mark.parametrize("name", NOISES)
def test_noise_that_is_normal_given_a_latent_draw(name):
    move, see = NOISES[name]
    model, y = Scalar(start=dists.Normal(), move=move, see=see), Y + 3 * np.eye(6)[2]
    truth = shifts.on_a_line(
        model,
        y,
        np.linspace(-12, 12, 600),
        lambda xp, x: np.array([move(at).pdf(x) for at in xp + 0 * x]),
    )
    assert_right(model, y, truth.mean, truth.sd**2 + truth.mean**2, truth.loglik)


def test_a_velocity_is_linear_given_a_position_that_is_not():
    see = lambda at: dists.Laplace(at, 1.0)  # noqa: E731
    model, y = shifts.target(1, lambda x: see(x[:, 0])), np.array([0, 1, 3, 2.5, 5, 7])
    assert pb.RaoBlackwell(model, y).linear == (1,)
    truth = shifts.on_a_plane(y, see, h=0.1)
    assert_right(model, y, truth.mean, truth.sd**2 + truth.mean**2, truth.loglik)


def test_a_volatility_of_the_same_time():
    def move(xp):
        level = dists.Cond(lambda x: dists.Normal(xp["level"], np.exp(x["h"])))
        return dists.StructDist(OrderedDict(h=dists.Normal(xp["h"], 0.5), level=level))

    first = dists.StructDist(OrderedDict(h=dists.Normal(), level=dists.Normal()))
    model = Scalar(start=first, move=move, see=lambda x: dists.Normal(x["level"]))
    assert pb.RaoBlackwell(model, Y).linear == ("level",)
    pf = run(pb.Bootstrap(model, Y), 300_000, pb.SMC)
    x = points(pb.smooth(pf))
    assert_right(model, Y, x.mean(axis=1), (x**2).mean(axis=1), pf.logLt)


@pytest.mark.parametrize("model", [AR(), Lagged()], ids=["AR", "lagged"])
def test_a_wholly_linear_model_has_its_exact_law(model):
    mean, cov, loglik = model.posterior(Y)
    pf = collapsed(model, Y, 3)
    assert pf.logLt == pytest.approx(loglik, abs=1e-12)
    draws = [moments(pb.ffbs_genealogy(collapsed(model, Y, 500))) for _ in range(20)]
    assert_agrees(draws, exact_moments(mean, cov), within=0.1)


SEASONS = [[1, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]]


@pytest.mark.parametrize("noise", [0.5, 1e-7])
def test_a_vague_prior_singular_noise_and_sharp_data(noise):
    """Beyond a width, a prior only divides the likelihood by that width."""
    y = np.cumsum(np.random.randn(30)) + np.resize([3, -1, 0, -2], 30)

    def model(sd0):
        sds = {"sd": [1.0, 0.0, 0.0, 0.0], "sd0": [sd0] * 4}
        return Linear(F=np.array(SEASONS, float), G=[1, 1, 0, 0], noise=noise, **sds)

    mean, sd, loglik = exact.kalman_smoother(y, *model(300.0).matrices())
    pf = collapsed(model(1e9), y, 2000)
    assert pf.logLt == pytest.approx(loglik - 4 * np.log(1e9 / 300), abs=0.01)
    x = points(pb.smooth(pf))
    np.testing.assert_allclose(x.mean(axis=1), mean, atol=6 * sd[5:].max() / 2000**0.5)
    np.testing.assert_allclose(x.std(axis=1)[5:], sd[5:], rtol=0.1)
    np.testing.assert_allclose(x[1:, :, 2], x[:-1, :, 1], atol=1e-5)


def test_correlated_noise_with_entries_missing():
    F, Q, R = [[0.5, 0.4], [-0.3, 0.8]], [[1, 0.8], [0.8, 1]], [[1, -0.5], [-0.5, 2]]
    model = kalman.MVLinearGauss(*map(np.array, (F, np.eye(2), Q, R)))
    y = np.random.randn(8, 2)
    y[[0, 3, 3, 6], [0, 0, 1, 1]] = np.nan
    loglik = exact.linear_posterior(model, y)[2]
    assert collapsed(model, y, 20).logLt == pytest.approx(loglik, abs=1e-12)


def test_a_sensor_of_the_sampled_part_may_have_any_law():
    def see(x):
        return dists.IndepProd(
            dists.Poisson(np.exp(x[:, 0])), dists.Normal(x[:, 1], 0.8)
        )

    start = dists.MvNormal(np.zeros(2), cov=np.eye(2))
    move = lambda xp: dists.MvNormal(0.8 * xp, cov=0.49 * np.eye(2))  # noqa: E731
    model, counts = Scalar(start=start, move=move, see=see), [0, 2, np.nan, 5, 1, 0]
    rates = Scalar(start=dists.Normal(), move=lambda xp: dists.Normal(0.8 * xp, 0.7))
    rates.see = lambda x: dists.Poisson(np.exp(x))
    pf = run(pb.Bootstrap(rates, counts), 300_000, pb.SMC)
    x, (mean, cov, loglik) = points(pb.smooth(pf)), AR().posterior(Y)
    square = np.c_[(x**2).mean(axis=1), mean**2 + np.einsum("titi->ti", cov)]
    truth = np.c_[x.mean(axis=1), mean], square, pf.logLt + loglik
    assert_right(model, np.c_[counts, Y], *truth)


def product(xp):
    means = xp[:, 0], xp[:, 0] * xp[:, 1], xp[:, 0] * xp[:, 2]
    return dists.IndepProd(*map(dists.Normal, means))


@pytest.mark.parametrize(
    ("model", "linear"),
    [
        (Inflation(), (0,)),
        (Drifting(inputs=np.ones((6, 5))), ("b",)),
        (
            Scalar(
                start=dists.MvNormal(cov=np.eye(3)),
                move=product,
                see=lambda x: dists.Normal(x[:, 1]),
            ),
            (1, 2),
        ),
    ],
)
def test_the_largest_linear_part_is_found(model, linear):
    assert pb.RaoBlackwell(model, Y).linear == linear


def test_a_divisor_is_not_linear():
    class Ratio(Inflation):
        def PX(self, t, xp):
            return dists.IndepProd(*(dists.Normal(xp[:, k]) for k in range(3)))

        def PY(self, t, xp, x):
            return dists.Normal(x[:, 0] / x[:, 1] + x[:, 2])

    assert pb.RaoBlackwell(Ratio(), Y).linear == (0, 2)


def test_a_rare_or_late_bend_is_not_overlooked():
    class Late(AR):
        def PX(self, t, xp):
            return dists.Normal(np.minimum(xp, 1e6) if t == 4 else xp)

    with pytest.raises(ValueError, match=r"test_filter.py:\d+: .*np.minimum"):
        pb.RaoBlackwell(Late(), Y)
    pf = collapsed(Late(), Y[:3])
    with pytest.raises(ValueError, match="no longer linear"):
        pf.update(Y[3:])
    assert pf.t == 3


@pytest.mark.parametrize(
    ("model", "said"),
    [
        (ssms.StochVol(), r"state_space_models.py:\d+: .*np.exp"),
        (Moves(law=dists.Laplace), r"zoo.py:\d+: def PX"),
        (
            Moves(law=lambda xp: dists.Normal(np.sort(xp))),
            r"sort is not traced, at test_",
        ),
    ],
)
def test_a_model_with_no_linear_part_is_refused_at_its_line(model, said):
    with pytest.raises(ValueError, match=said):
        pb.RaoBlackwell(model, Y)


def test_rows_may_arrive_late_and_the_filter_may_be_stored():
    y = pd.Series(np.random.randn(40), pd.date_range("2024-01-01", periods=40))
    pf = collapsed(LocalLevel(), y[:1], 2000, store_history=10)
    pf.update(y[1:30])
    pf = pickle.loads(pickle.dumps(pf))
    pf.update(y[30:].drop(y.index[35]))
    pf.update(y[35:36])
    mean, sd, loglik = exact.kalman_smoother(y.to_numpy(), *LocalLevel().matrices())
    assert pf.logLt == pytest.approx(loglik, abs=1e-9)
    paths, error = pb.smooth(pf), 5 * sd.max() / 2000**0.5
    assert paths.time_index.equals(y.index[30:])
    np.testing.assert_allclose(paths.means(), mean[30:, 0], atol=error)
    assert pytest.approx(mean[-1, 0], abs=error) == pf.W @ pf.X
    assert pb.forecast(pf, 1).states.means()[0] == pytest.approx(mean[-1, 0], abs=0.2)


@poor_on_purpose
def test_single_steps_and_blocks_agree():
    found = []
    for collect in None, [collectors.Moments(mom_func=lambda W, X: W @ X["a"])]:
        np.random.seed(1)
        found.append(collapsed(Tracker(), TURN, 100, collect=collect))
    assert found[0].obstacle is None and found[1].obstacle
    np.testing.assert_allclose(*(points(pf.hist.X) for pf in found), rtol=1e-9)


@poor_on_purpose
def test_threads_change_nothing(monkeypatch):
    def paths():
        np.random.seed(1)
        return points(pb.smooth(collapsed(Tracker(), TURN, 5000)))

    shared = paths()
    monkeypatch.setattr(compiling, "_MIN_SLICE_NS", np.inf)
    np.testing.assert_array_equal(paths(), shared)


def test_the_default_call_takes_this_route():
    y = np.outer(np.arange(10), [15.0, 0]) + np.random.default_rng(0).normal(
        size=(10, 2)
    )
    (mean, square, loglik), paths = (
        over_all_paths(Tracker(), y),
        pb.smooth_series(Tracker(), y),
    )
    assert paths.method.startswith("Rao-Blackwellised filter")
    errors = (coordinates(paths.means()) - mean) / np.sqrt(square - mean**2).clip(0.2)
    assert np.abs(errors).max() < 0.25
    assert paths.loglik == pytest.approx(loglik, abs=0.2)
    early = over_all_paths(Tracker(), y[:4])[0][-1]
    np.testing.assert_allclose(
        coordinates(paths.filtered().means())[3], early, atol=0.2
    )


@pytest.mark.slow
def test_the_estimators_take_it_too():
    def Model(push):
        return Tracker(push=np.array([0.1, push]))

    pushes, y = np.linspace(0.5, 6, 45)[1::2], TURN + np.outer(np.arange(7) > 3, [0, 5])
    logliks = np.array([over_all_paths(Model(push), y)[2] for push in pushes])
    post = pb.sample_posterior(Model, {"push": dists.Uniform(0.5, 6)}, y, 300, chains=1)
    mean = np.average(pushes, weights=np.exp(logliks - logliks.max()))
    assert post.theta["push"].mean() == pytest.approx(mean, abs=0.4)
    fit = pb.fit(Model, {"push": 1.0}, y)
    assert fit.loglik == pytest.approx(logliks.max(), abs=0.2)


@pytest.mark.parametrize(
    "call",
    [
        lambda fk: run(fk, 50, pb.SMC, collect=[pb.IMHP(add_func=lambda t, xp, x: x)]),
        lambda fk: run(fk, 50, pb.SMC, collect=[collectors.Fixed_lag_smooth()]),
        lambda fk: pb.marginals(run(fk, 50, pb.SMC)),
        lambda fk: pb.ffbs_reject(run(fk, 50, pb.SMC)),
        lambda fk: run(fk, 50, pb.SMC).hist.backward_sampling_mcmc(5),
        lambda fk: run(fk, 50, particles.SMC),
    ],
)
def test_what_would_be_wrong_is_refused_with_the_cure(call):
    with pytest.raises((ValueError, TypeError), match=r"pb\.smooth"):
        call(pb.RaoBlackwell(AR(), Y))


def test_other_parameters_may_leave_less_that_is_linear():
    def model(pull):
        F = np.array([[0.5, pull], [0.0, 0.5]])

        def move(xp):
            mean = xp @ F.T
            return dists.IndepProd(dists.Laplace(mean[:, 0]), dists.Normal(mean[:, 1]))

        see = lambda x: dists.Normal(x[:, 1])  # noqa: E731
        return Scalar(start=dists.MvNormal(cov=np.eye(2)), move=move, see=see)

    fk = pb.RaoBlackwell(model(0.0), Y)
    assert fk.linear == (1,) and type(fk.for_model(model(0.3))) is pb.Bootstrap


def test_a_changed_model_is_refused():
    pf = collapsed(model := AR(), Y)
    model.sigma = 2.0
    with pytest.raises(ValueError, match=r"sigma was 0\.7"):
        pb.ffbs_genealogy(pf)


def test_a_fault_of_the_model_is_told_by_its_own_code():
    model = Drifting(inputs=np.ones((6, 5)))
    model.PY = lambda t, xp, x: dists.Normal(x["b"][:, 0], x["h"] + 2 + 9 * (t != 4))
    with pytest.raises(ValueError, match="At t=4"):
        collapsed(model, Y)
