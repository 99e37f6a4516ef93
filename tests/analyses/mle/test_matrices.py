"""Chances and covariances as parameters."""

import pickle

import numpy as np
import pytest
from particles import distributions as dists
from particles import hmm
from particles.kalman import MVLinearGauss
from scipy import stats

import particles_backward as pb
from particles_backward.analyses.parameters.space import read_start
from tests.tools import run
from tests.zoo import AR

CHAIN = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.2, 0.2, 0.6]])
EVEN = np.full((3, 3), 0.2) + 0.4 * np.eye(3)  # a covariance too
COV = np.array([[1.0, 0.8, -0.3], [0.8, 2.0, 0.1], [-0.3, 0.1, 0.5]])


def plain_to_see(A):
    """The states are all but observed, so the estimates are the shares of moves."""
    return hmm.GaussianHMM(trans_mat=A, mus=20.0 * np.arange(3), sigmas=np.ones(3))


def moves(A, T=400):
    x, y = map(np.ravel, plain_to_see(A).simulate(T))
    return y, np.histogram2d(x[:-1], x[1:], np.arange(4) - 0.5)[0]


def noise_of(Q):
    """The observations are independent, of covariance Q."""
    eye = np.eye(len(Q))
    return MVLinearGauss(F=eye, G=0 * eye, covX=eye, covY=Q)


@pytest.mark.parametrize("bounds", [None, {"A": "chances"}, {"A": (0, 1)}])
def test_a_matrix_of_chances(bounds):
    y, counts = moves(CHAIN)
    fit, n = pb.fit(plain_to_see, {"A": EVEN}, y, bounds), counts.sum(axis=1)[:, None]
    A = counts / n
    assert fit.converged and fit.aic == 12 - 2 * fit.loglik
    np.testing.assert_allclose(fit.theta["A"], A, atol=1e-3)
    np.testing.assert_allclose(fit.stderr["A"], np.sqrt(A * (1 - A) / n), rtol=0.02)
    assert fit.cov[0, 2] == pytest.approx(-A[0, 0] * A[0, 2] / n[0, 0], rel=0.05)
    assert fit.to_pandas().loc["A[2, 2]", "estimate"] == fit.theta["A"][2, 2]


def test_the_profile_of_a_chance_is_binomial():
    y, counts = moves(CHAIN)
    fit = pickle.loads(pickle.dumps(pb.fit(plain_to_see, {"A": EVEN}, y)))
    profile, k, n = fit.profile("A[1, 2]"), counts[1, 2], counts[1].sum()
    falls = stats.binom.logpmf(k, n, k / n) - stats.binom.logpmf(k, n, profile.interval)
    assert falls == pytest.approx([1.92, 1.92], abs=0.03)
    table = profile.to_pandas()
    np.testing.assert_allclose(table.index + table["A[1, 0]"] + table["A[1, 1]"], 1)


def test_a_move_that_never_happens():
    never = np.array([[0.8, 0.2, 0.0], [0.2, 0.6, 0.2], [0.3, 0.3, 0.4]])
    y, counts = moves(never)
    held = pb.fit(plain_to_see, {"A": never}, y)
    with pytest.warns(pb.SmoothingWarning, match="A on its bound of a zero chance"):
        free = pb.fit(plain_to_see, {"A": EVEN}, y)
    p, n = counts[0, 0] / counts[0].sum(), counts[0].sum()
    for fit in held, free:
        assert fit.theta["A"][0] == pytest.approx([p, 1 - p, 0], abs=1e-3)
        assert fit.stderr["A"][0, 0] == pytest.approx((p * (1 - p) / n) ** 0.5, 0.02)
        assert fit.converged and np.isnan(fit.stderr["A"][0, 2])
    assert free.aic == pytest.approx(held.aic + 2, abs=0.01)
    high = 1 - np.exp(-1.92 / n)
    assert free.profile("A[0, 2]").interval == pytest.approx((0, high), rel=0.03)
    with pytest.raises(ValueError, match="held at its start"):
        held.profile("A[0, 2]")


@pytest.mark.parametrize("start", [np.eye(3), EVEN])
def test_a_covariance(start):
    y = np.random.multivariate_normal(np.zeros(3), COV, 80)
    fit, S = pb.fit(noise_of, {"Q": start}, y), y.T @ y / 80
    wishart = np.sqrt((S**2 + np.outer(S.diagonal(), S.diagonal())) / 80)
    assert fit.converged and fit.aic == 12 - 2 * fit.loglik
    assert np.all(np.abs(fit.theta["Q"] - S) < 0.01 * wishart)
    np.testing.assert_allclose(fit.stderr["Q"], wishart, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "entry"), [("Q[1, 1]", (1, 1)), ("Q[1, 0]", (1, 0))])
def test_the_profile_of_a_covariance(name, entry):
    y = np.random.multivariate_normal(np.zeros(2), COV[:2, :2], 40)
    table = pb.fit(noise_of, {"Q": np.eye(2)}, y).profile(name).to_pandas()

    def loglik(Q):
        return stats.multivariate_normal.logpdf(y, cov=Q).sum()

    for _, row in table.reset_index().iterrows():
        Q = np.array([[row[f"Q[{i}, {j}]"] for j in (0, 1)] for i in (0, 1)])
        assert row.loglik == pytest.approx(loglik(Q))
        for i, j in {(0, 0), (1, 0), (1, 1)} - {entry}:
            step = np.zeros((2, 2))
            step[i, j] = step[j, i] = 0.02
            assert max(loglik(Q + step), loglik(Q - step)) < row.loglik + 1e-3


@pytest.mark.slow
def test_in_one_pass():
    y, counts = moves(CHAIN, 3000)
    live = pb.fit_online(plain_to_see, {"A": EVEN}, y)
    np.testing.assert_allclose(
        live.theta["A"], counts / counts.sum(1)[:, None], atol=0.05
    )
    np.testing.assert_allclose(live.iterates["A"].sum(axis=2), 1)
    assert live.to_pandas()["A[2, 2]"].iloc[-1] == pytest.approx(live.theta["A"][2, 2])


@pytest.mark.parametrize(
    ("kind", "start"),
    [("chances", CHAIN), ("chances", CHAIN[0]), ("covariance", np.array([COV, EVEN]))],
)
def test_any_entry_can_be_a_coordinate(kind, start):
    space, u = read_start(dict, {"a": 2.0, "M": start, "b": 3.0}, {"M": kind})
    for k, value in enumerate([2.0, *start.ravel(), 3.0]):
        other, j, v = space.leading(k, u)
        assert other.natural(v)[j] == pytest.approx(value)
        np.testing.assert_allclose(other.theta(v)["M"], start)


@pytest.mark.parametrize(
    ("kind", "start", "says"),
    [
        ("chance", CHAIN, "one of .'chances', 'covariance'"),
        ("chances", CHAIN.T, "add up to 1 in each row"),
        ("chances", np.eye(3), "above 0 for each outcome"),
        ("covariance", CHAIN, "symmetric, positive definite"),
        ("covariance", np.ones(3), "symmetric, positive definite"),
        ("covariance", np.zeros((3, 3)), "symmetric, positive definite"),
    ],
)
def test_a_start_that_is_no_such_matrix(kind, start, says):
    with pytest.raises(ValueError, match=says):
        pb.fit(plain_to_see, {"A": start}, np.zeros(5), {"A": kind})


def test_chances_by_column_are_refused():
    with pytest.raises(ValueError, match=r"if A\[0, 0\] alone changes.*whose rows"):
        pb.fit(lambda A: plain_to_see(A.T), {"A": CHAIN.T}, np.zeros(5))


def lopsided(size):
    return np.array([[1.0, 0.5], [0.5, 1.0]]) + size * np.array([[0, 1.0], [0, 0]])


LAWS = {
    "constant": lambda t, x, size: dists.MvNormal(x, cov=lopsided(size)),
    "by time": lambda t, x, size: dists.MvNormal(x, cov=lopsided(size * (t > 8))),
    "by particle": lambda t, x, size: dists.VaryingCovNormal(
        x, lopsided(size * (t > 8)) * np.exp(np.tanh(x[:, :1, None]))
    ),
    "transformed": lambda t, x, size: dists.LinearD(
        dists.MvNormal(x, cov=lopsided(size)), 1.0, 0.0
    ),
}


@pytest.mark.parametrize("method", ["PX", "PY"])
@pytest.mark.parametrize("law", LAWS)
def test_a_covariance_that_is_not_symmetric_is_an_error(law, method):
    class Model(AR):
        def PX0(self):
            return dists.MvNormal(np.zeros(2))

        def PX(self, t, xp):
            return LAWS[law](t, xp, self.size * (method == "PX"))

        def PY(self, t, xp, x):
            own = LAWS["constant" if (law, method) == ("transformed", "PX") else law]
            return own(t, x, self.size * (method == "PY"))

    def filtered(size):
        return run(pb.Bootstrap(Model(size=size), np.zeros((20, 2))), 50, pb.SMC)

    if (law, method) != ("transformed", "PY"):  # particles gives that no density
        assert (filtered(1e-9).obstacle is None) == (law != "transformed")
    with pytest.raises(ValueError, match=r"\[\[.*\]\] is not symmetric"):
        filtered(0.1)
