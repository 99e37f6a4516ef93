"""Residuals, and the errors that they claim, for each stock law against SciPy.

The state is 0 or 1, afresh at each time, so the one-step law is a known mixture.
"""

# ruff: noqa: E501  (a law and its truth read best on one line)

from collections import OrderedDict

import numpy as np
import pytest
from particles import distributions as D
from scipy import special, stats

import particles_backward as pb
from particles_backward.analyses.prediction import checking, clouds
from particles_backward.reading.laws.tails import Row
from tests.analyses.prediction.test_checking import OnlyDensity, check
from tests.zoo import AR

P = np.array([0.3, 0.7])
BOTH = np.arange(2)


def model(law):
    chain = D.Categorical(P)
    return AR(PX0=lambda: chain, PX=lambda t, xp: chain, PY=lambda t, xp, x: law(x))


@pytest.fixture(params=["the exact filter", "particle filters"])
def route(request, monkeypatch):
    if request.param == "particle filters":
        monkeypatch.setattr(checking, "exact_filter", lambda fk: None)
    return request.param


@pytest.fixture
def shares(monkeypatch):
    """Fix the random part of a count's residual at a quarter."""
    monkeypatch.setattr(
        clouds,
        "Row",
        lambda y, u, *rest: Row(y, 0 * u + 0.25, *rest),
    )


def due(cdf, y, W=P):
    chances = [W @ (cdf(BOTH, v) + 3 * cdf(BOTH, v - 1e-9)) / 4 for v in y]
    return stats.norm.ppf(chances)


def assert_right(found, z, exact):
    if exact:
        np.testing.assert_allclose(found.values, z, atol=1e-6)
        assert not found.mc_stderr.any()
    else:
        np.testing.assert_allclose(found.values, z, atol=0.07)
        assert np.all(found.mc_stderr < 0.07)


def rows(x):
    return np.array([[0.2, 0.5, 0.3], [0.6, 0.1, 0.3]])[x]


REAL, UNIT, WHOLE = [-0.7, 0.4, 2.0], [0.2, 0.5, 0.8], [1, 2, 1]
norm = stats.norm.cdf
# fmt: off
STOCK = {
    "Normal": (lambda x: D.Normal(x, 2.0), lambda x, y: norm(y, x, 2), REAL),
    "Laplace": (lambda x: D.Laplace(x, 2.0), lambda x, y: stats.laplace.cdf(y, x, 2), REAL),
    "Logistic": (lambda x: D.Logistic(x, 2.0), lambda x, y: stats.logistic.cdf(y, x, 2), REAL),
    "Student": (lambda x: D.Student(3, x, 2.0), lambda x, y: stats.t.cdf(y, 3, x, 2), REAL),
    "Gamma": (lambda x: D.Gamma(1 + x, 3.0), lambda x, y: stats.gamma.cdf(3 * y, 1 + x), UNIT),
    "InvGamma": (lambda x: D.InvGamma(3 + x, 2.0), lambda x, y: stats.gamma.sf(2 / y, 3 + x), UNIT[1:]),
    "Beta": (lambda x: D.Beta(1 + x, 2.0), lambda x, y: stats.beta.cdf(y, 1 + x, 2), UNIT),
    "LogNormal": (lambda x: D.LogNormal(-x, 2.0), lambda x, y: norm(np.log(y), -x, 2), UNIT),
    "Uniform": (lambda x: D.Uniform(-x, 1.0), lambda x, y: (y + x) / (1 + x), UNIT),
    "TruncNormal": (lambda x: D.TruncNormal(x, 2.0, 0.1, 1.0), lambda x, y: stats.truncnorm.cdf(y, (0.1 - x) / 2, (1 - x) / 2, x, 2), UNIT),
    "Poisson": (lambda x: D.Poisson(1.0 + x), lambda x, y: stats.poisson.cdf(y, 1 + x), WHOLE),
    "Binomial": (lambda x: D.Binomial(3 + x, 0.4), lambda x, y: stats.binom.cdf(y, 3 + x, 0.4), WHOLE),
    "NegativeBinomial": (lambda x: D.NegativeBinomial(2 + x, 0.6), lambda x, y: stats.nbinom.cdf(y, 2 + x, 0.6), WHOLE),
    "Geometric": (lambda x: D.Geometric(1 / (2 + x)), lambda x, y: stats.geom.cdf(y, 1 / (2 + x)), WHOLE),
    "DiscreteUniform": (lambda x: D.DiscreteUniform(-x, 4), lambda x, y: (y // 1 + x + 1) / (4 + x), WHOLE),
    "Categorical": (lambda x: D.Categorical(rows(x)), lambda x, y: rows(x)[:, : int(y) + 1].sum(axis=1), WHOLE),
    "Dirac": (D.Dirac, lambda x, y: 1.0 * (x <= y), [0, 1, 1]),
    "LinearD": (lambda x: D.LinearD(D.Student(3), 1.0 + x, x), lambda x, y: stats.t.cdf(y, 3, x, 1 + x), REAL),
    "LinearD of a mixture": (lambda x: D.LinearD(D.Mixture(P, D.Normal(), D.Normal(1.0)), 2.0, x), lambda x, y: 0.3 * norm(y, x, 2) + 0.7 * norm(y, x + 2, 2), REAL),
    "LogD": (lambda x: D.LogD(D.Gamma(1 + x, 0.3)), lambda x, y: stats.gamma.cdf(0.3 * np.exp(y), 1 + x), REAL[1:]),
    "LogitD": (lambda x: D.LogitD(D.Beta(1 + x, 1.0)), lambda x, y: special.expit(y) ** (1 + x), REAL),
    "counts or reals": (lambda x: D.Mixture(P, D.Poisson(1.0 + x), D.Normal(x)), lambda x, y: 0.3 * stats.poisson.cdf(y, 1 + x) + 0.7 * norm(y, x), REAL),
    "extra zeros": (lambda x: D.Mixture(P, D.Dirac(0.0), D.Normal(x)), lambda x, y: 0.3 * (y >= 0) + 0.7 * norm(y, x), [0.0, 0.4]),
    "MvNormal": (lambda x: D.MvNormal(x[:, None] * 1.0, 2.0, np.eye(1)), lambda x, y: norm(y, x, 2), REAL),
}
# fmt: on


@pytest.mark.parametrize(("law", "cdf", "y"), STOCK.values(), ids=STOCK)
def test_stock_laws(law, cdf, y, route, shares):
    found = check(model(law), y, N=4000)
    assert found.method == route
    assert_right(found, due(cdf, y), route == "the exact filter")
    assert np.isfinite(found.to_pandas().predicted).all()


def test_a_negative_binomial_law_in_the_order_of_the_hosts_density(shares):
    with pytest.raises(ValueError, match="swapped"):
        check(model(lambda x: D.NegativeBinomial(0.6, 2 + x)), WHOLE)


def test_being_seen_tells_of_the_state(route):
    found = check(model(lambda x: D.MixMissing(0.9 * x, D.Normal(2.0 * x))), REAL)
    W = P * [1, 0.1] / (P @ [1, 0.1])
    z = due(lambda x, y: norm(y, 2 * x), REAL, W)
    assert_right(found, z, route == "the exact filter")


def test_a_flat_law_has_none(route):
    assert np.isnan(check(model(D.FlatNormal), REAL).values).all()


def pair(x, shift=0.0):
    return D.Normal(x + shift), D.Normal(2.0 * x + shift, 0.5)


def vector(x, shift=0.0):
    return D.MvNormal(np.outer(x, [1, 2]) + shift, cov=np.diag([1, 0.25]))


def named(x):
    return D.StructDist(OrderedDict(zip("ab", pair(x)[::-1])))


def conditional(x):
    first, second = pair(x)
    return D.StructDist(OrderedDict(b=first, a=D.Cond(lambda y: second)))


VECTORS = {
    "IndepProd": (lambda x: D.IndepProd(*pair(x)), 0.0),
    "MvNormal": (vector, 0.0),
    "VaryingCovNormal": (
        lambda x: D.VaryingCovNormal(
            vector(x).loc, vector(x).cov + 0 * x[:, None, None]
        ),
        0.0,
    ),
    "MixMissing": (lambda x: D.MixMissing(0.2, vector(x)), 0.0),
    "Mixture": (lambda x: D.Mixture([0.5] * 2, vector(x), vector(x, 1.5)), 1.5),
    "named": (named, 0.0),
    "conditional": (conditional, 0.0),
}


@pytest.mark.parametrize("name", VECTORS)
def test_each_column_is_given_the_one_before(name, route):
    (law, shift), y = VECTORS[name], np.array([[0.2, 1.8], [1.5, 2.4]])
    x, moved, W = np.tile(BOTH, 2), np.repeat([0, shift], 2), np.tile(P, 2) / 2
    after = W * stats.norm.pdf(y[:, :1], x + moved)
    first = norm(y[:, :1], x + moved) @ W
    second = (after * norm(y[:, 1:], 2 * x + moved, 0.5)).sum(1) / after.sum(1)
    if name in ("named", "conditional"):
        y = y.view([("b", float), ("a", float)]).ravel()
    found = check(model(law), y)
    assert_right(found, stats.norm.ppf([first, second]).T, route == "the exact filter")
    means = found.steps.predictions[0, 0]
    np.testing.assert_allclose(means, np.array([0.7, 1.4]) + shift / 2, atol=0.06)


def test_named_columns_of_a_linear_model():
    y = np.array([(0.2, 1.8)], [("b", float), ("a", float)])
    found = check(AR(PY=lambda t, xp, x: named(x)), y)
    np.testing.assert_allclose(found.values[0], [0.2 / 2**0.5, 1.6 / 1.5], atol=0.05)


class Own(D.ProbDist):
    def __init__(self, x):
        self.x = x

    def logpdf(self, y):
        return stats.norm.logpdf(y, self.x)

    def rvs(self, size=None):
        return np.random.normal(self.x, size=size)


def test_sampled_tails_claim_their_true_error(route):
    y = np.linspace(-1, 2, 80)
    found = check(model(Own), y, N=2000)
    errors = found.values - due(lambda x, y: norm(y, x), y)
    assert 0.7 < np.linalg.norm(errors) / np.linalg.norm(found.mc_stderr) < 1.3


def test_beyond_all_draws_is_unreliable():
    with pytest.warns(pb.SmoothingWarning, match="not reliable"):
        assert check(model(Own), [0.0, 7.0]).unreliable.tolist() == [False, True]


def formula(logpdf, **attributes):
    def law(x):
        methods = {"logpdf": lambda self, y: logpdf(x, y), **attributes}
        return type("Formula", (D.ProbDist,), methods)()

    return law


def log_poisson(x, k):
    return k * np.log(1.0 + x) - 1 - x - special.gammaln(k + 1)


POISSON = STOCK["Poisson"][1]
# fmt: off
BARE = {
    "rounded data": (lambda x: OnlyDensity(D.Student(5, x, 10.0)), lambda x, y: stats.t.cdf(y, 5, x, 10), [-20, 0, 5, 20]),
    "far from zero": (lambda x: OnlyDensity(D.Normal(1e6 + x, 0.5)), lambda x, y: norm(y, 1e6 + x, 0.5), [1e6, 1e6 + 1]),
    "far apart": (lambda x: OnlyDensity(D.Normal(x, 1e-3)), lambda x, y: norm(y, x, 1e-3), [0.001, 1.0]),
    "undeclared masses": (lambda x: OnlyDensity(D.Poisson(1.0 + x)), POISSON, [0, 1, 4]),
    "a formula for masses": (formula(log_poisson), POISSON, [0, 1, 4]),
    "large counts": (lambda x: OnlyDensity(D.Poisson(900.0 + 50 * x)), lambda x, y: stats.poisson.cdf(y, 900 + 50 * x), [850, 940, 1020]),
    "negative counts": (formula(lambda x, k: stats.skellam.logpmf(k, 1 + x, 2), dtype=int), lambda x, y: stats.skellam.cdf(y, 1 + x, 2), [-3, 0, 1]),
    "nonsense below zero": (formula(lambda x, k: (k + 1) * np.log(0.5) + 0 * x, dtype=int), lambda x, y: stats.geom.cdf(y + 1, 0.5 + 0 * x), [0, 2]),
}
# fmt: on


@pytest.mark.parametrize(("law", "cdf", "y"), BARE.values(), ids=BARE)
def test_the_law_says_whether_it_is_of_counts(law, cdf, y, shares):
    found = check(model(law), y, N=4)
    np.testing.assert_allclose(found.values, due(cdf, y), atol=0.01)


def test_a_sum_across_an_edge_claims_its_error():
    law, cdf, _ = STOCK["Uniform"]
    y = np.linspace(0.1, 0.8, 12)
    found = check(model(lambda x: OnlyDensity(law(x))), y, N=4)
    errors = found.values - due(cdf, y)
    assert 0.3 < np.linalg.norm(errors) / np.linalg.norm(found.mc_stderr) < 1.3


def test_a_density_that_does_not_add_up():
    law = formula(lambda x, y: -((y - x) ** 2) / 2)
    with pytest.raises(ValueError, match=r"adds up to 2.51, not 1"):
        check(model(law), REAL, N=4)
