import pickle
from functools import partial

import numpy as np
import pytest
from particles import distributions as dists
from particles import hmm
from particles import state_space_models as ssms
from scipy import stats

import particles_backward as pb
from particles_backward.analyses.mle import response, search, smooth
from tests.tools import simulate, warned
from tests.zoo import AR, Linear, LocalLevel, Y, unsteerable

from . import cases
from .cases import Case, kalman, maximum

POSITIVE = (0, None)
NILE = cases.level().y
level = cases.level().Model
QUICK = (cases.level, cases.counts, cases.epidemic, cases.regimes)


def assert_finds(fit, truth):
    (theta, stderr, loglik), table = truth, cases.estimates(fit)
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=0.3)
    assert np.all(np.abs(table.estimate - theta) < 0.1 * stderr)
    np.testing.assert_allclose(table.stderr, stderr, rtol=0.1)
    assert np.all(table.mc_stderr < 0.05 * stderr)


def model(**methods):
    """Return an `AR` with some methods of its own, which take no `self`."""
    return type("Made", (AR,), {k: staticmethod(f) for k, f in methods.items()})()


@pytest.fixture(scope="module")
def nile_truth():
    return maximum(cases.level())


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(f, marks=[pytest.mark.slow] * (f not in QUICK))
        for f in cases.FAMILIES
    ],
)
def test_from_a_start_that_is_far_off(family):
    case = family()
    assert_finds(pb.fit(case.Model, cases.far_start(case, 0), case.y), maximum(case))


@pytest.mark.parametrize("factors", [(0.1, 10), (10, 0.1), (1e-4, 1)])
def test_a_local_level(nile_truth, factors):
    start = dict(zip(["sigma", "noise"], nile_truth[0] * factors))
    assert_finds(pb.fit(level, start, NILE), nile_truth)


@pytest.mark.slow
def test_an_array_of_parameters():
    case = cases.seasons()
    bounds = {"sd": POSITIVE, "noise": POSITIVE}
    fit = pb.fit(
        lambda sd, noise: case.Model(*sd, noise),
        {"sd": [0.5, 0.02], "noise": 3},
        case.y,
        bounds,
    )
    assert_finds(fit, maximum(case))
    assert fit.names == ["sd[0]", "sd[1]", "noise"] and fit.stderr["sd"].shape == (2,)


@pytest.mark.slow
def test_a_parameter_in_a_deterministic_component_that_cannot_be_steered():
    class Damped(Linear):
        def PX(self, t, xp):
            moved = dists.Dirac(self.rho * xp[:, 0] + xp[:, 1])
            return dists.IndepProd(moved, unsteerable(dists.Normal(0.0, 0.5)))

    def make(rho):
        F = [[rho, 1], [0, 0]]
        return Damped(rho=rho, F=F, sd=[0, 0.5], G=[1, 0], noise=1.0, sd0=[1, 1])

    y = simulate(make(0.6), 50)
    fit = pb.fit(make, {"rho": 0.1}, y)
    assert_finds(fit, maximum(Case(make, {"rho": 0.6}, y, kalman)))


@pytest.mark.slow
def test_many_parameters_of_a_model_that_cannot_be_steered():
    inputs = np.random.randn(60, 7)

    def make(b):
        return model(
            PX=lambda t, xp: unsteerable(dists.Normal(0.8 * xp, 0.7)),
            PY=lambda t, xp, x: dists.Normal(x + inputs[t] @ b, 0.8),
        )

    y = simulate(make(np.ones(7)), 60)
    fit = pb.fit(make, {"b": np.zeros(7)}, y)
    walk = (
        np.tril(0.8 ** np.subtract.outer(range(60), range(60))) * np.r_[1, [0.7] * 59]
    )
    prior = walk @ walk.T
    V = prior + 0.8**2 * np.eye(60)  # the estimates are those of least squares
    cov = np.linalg.inv(inputs.T @ np.linalg.solve(V, inputs))
    b = cov @ inputs.T @ np.linalg.solve(V, y)
    loglik = stats.multivariate_normal.logpdf(y, inputs @ b, V)
    assert fit.method == search.REGRESSION
    assert_finds(fit, (b, np.sqrt(np.diag(cov)), loglik))


def truncated(s, width):
    return model(
        PX0=lambda: dists.Logistic(0.0, 0.3),
        PX=lambda t, xp: dists.Logistic(0 * xp, 0.3),
        PY=lambda t, xp, x: dists.TruncNormal(x, s, x - width * s, x + width * s),
    )


@pytest.mark.slow
@pytest.mark.parametrize("width", [2.5, 1.5])
def test_a_parameter_that_moves_a_support(width):
    def loglik(ssm, y):
        z, s = np.linspace(-width, width, 401), ssm.PY(0, None, 0.0).sigma
        weights = stats.norm.pdf(z) * np.r_[0.5, np.ones(399), 0.5]
        densities = stats.logistic.pdf(y[:, None] - s * z, scale=0.3)
        return np.log(densities @ weights / weights.sum()).sum()

    make = partial(truncated, width=width)
    y = simulate(make(1.0), 100)
    fit = pb.fit(make, {"s": 1.0}, y)
    assert_finds(fit, maximum(Case(make, {"s": 1.0}, y, loglik)))


def rounded(rho, s=1.0):
    return model(
        PX=lambda t, xp: dists.Normal(rho * xp, s),
        PY=lambda t, xp, x: dists.Uniform(x - 0.1, x + 0.1),
    )


@pytest.mark.slow
def test_a_filter_that_dies_implies_no_bound():
    np.random.seed(0)
    y = (5 * np.ravel(rounded(-0.6).simulate(25)[0])).round() / 5
    fit = pb.fit(rounded, {"rho": 0.1, "s": 1.0}, y)
    least_squares = y[1:] @ y[:-1] / (y[:-1] @ y[:-1])
    assert fit.converged and fit.theta["rho"] == pytest.approx(least_squares, abs=0.02)
    with pytest.warns(pb.SmoothingWarning, match="rho on its bound 0"):
        fit = pb.fit(rounded, {"rho": 0.1}, y, {"rho": POSITIVE})
    assert 0 <= fit.theta["rho"] < 1e-3 and np.isnan(fit.stderr["rho"])


def test_implied_bounds_hold_the_intervals():
    y = simulate(ssms.StochVol(rho=0.99, sigma=0.3), 40, seed=1)  # its top is near 1
    table = pb.fit(ssms.StochVol, {"rho": 0.5}, y).to_pandas()
    assert table.estimate.item() + 2 * table.stderr.item() > 1 > table["97.5%"].item()


def test_the_units_do_not_matter():
    def fitted(unit):
        def make(x0, rho, s, mu):
            return model(
                PX0=lambda: dists.Dirac(x0),
                PX=lambda t, xp: dists.Normal(rho * xp, s),
                PY=lambda t, xp, x: dists.Normal(x + mu, 0.5 * unit),
            )

        start = {"x0": 0, "rho": 0.3, "s": 2 * unit, "mu": 0}
        table = pb.fit(make, start, unit * y).to_pandas()
        return table[["estimate", "stderr"]].to_numpy() / np.c_[[unit, 1, unit, unit]]

    y = 2 + simulate(AR(), 60)
    plain = fitted(1.0)
    for unit in 1e-6, 1e7:
        assert np.all(np.abs(fitted(unit) - plain) < 0.02 * plain[:, 1:])


@pytest.mark.parametrize("noise", [1e-3, 1e-6, 1e-9])
def test_very_sharp_observations(noise):
    def make(rho, sigma):
        return AR(rho=rho, sigma=sigma, noise=noise)

    y = simulate(make(0.8, 0.7), 50)
    fit = pb.fit(make, {"rho": 0.1, "sigma": 3.0}, y)
    rho = y[1:] @ y[:-1] / (y[:-1] @ y[:-1])
    sigma = np.sqrt(np.mean((y[1:] - rho * y[:-1]) ** 2))
    stderr = sigma / np.sqrt([y[:-1] @ y[:-1], 2 * 49])
    loglik = stats.norm.logpdf(y, np.r_[0, rho * y[:-1]], [1] + [sigma] * 49).sum()
    assert_finds(fit, ([rho, sigma], stderr, loglik))


def test_exact_observations_get_their_cure():
    def make(rho):
        return model(PY=lambda t, xp, x: dists.Dirac(x))

    with pytest.raises(ValueError, match=r"Dirac part.*a little noise"):
        pb.fit(make, {"rho": 0.5}, Y)


@pytest.mark.parametrize("factor", [0.6, 1.7])
@pytest.mark.parametrize(
    ("route", "family"), [(smooth, cases.level), (response, cases.epidemic)]
)
def test_a_wrong_curvature_gets_no_standard_error(route, family, factor, monkeypatch):
    def wrong(*args, right=route.refine):
        found = right(*args)
        return found._replace(
            frame=found.frame._replace(axes=factor * found.frame.axes)
        )

    monkeypatch.setattr(route, "refine", wrong)
    case = family()
    if route is smooth and factor > 1:  # then the profile gives the axes their lengths
        stderr = list(pb.fit(case.Model, case.near, case.y).stderr.values())
        np.testing.assert_allclose(stderr, maximum(case)[1], rtol=0.1)
        return
    with pytest.warns(pb.SmoothingWarning, match="not converged.*no standard error"):
        fit = pb.fit(case.Model, case.near, case.y)
    assert not fit.converged and "NOT converged" in repr(fit)
    assert np.isnan(fit.cov).all()


def test_a_parameter_that_fails_the_check_leaves_the_others_their_errors():
    def make(mean, kink):  # its curvature at the top says nothing of its width
        second = np.tanh(kink / 0.01) ** 2 * 0.01
        laws = dists.Normal(mean), dists.Normal(np.sqrt(second + 1e-300))
        return model(PY=lambda t, xp, x: dists.IndepProd(*laws))

    y = np.c_[np.random.randn(50), np.zeros(50)]
    with pytest.warns(pb.SmoothingWarning, match="quadratic maximum in kink, so"):
        fit = pb.fit(make, {"mean": 1.0, "kink": 0.004}, y)
    assert fit.stderr["mean"] == pytest.approx(50**-0.5, 0.01)
    assert np.isnan(fit.stderr["kink"])


@pytest.mark.parametrize(
    ("make", "start", "y", "names"),
    [
        (level, {"sigma": 1.0, "noise": 1.0}, np.full(60, 3.0), "sigma, noise"),
        (lambda a: level(*np.exp([a, a])), {"a": 0.0}, np.zeros(60), "a"),
        (
            lambda v: model(
                PY=lambda t, xp, x: dists.IndepProd(
                    dists.Student(4, x), dists.Normal(2.0, np.sqrt(v))
                )
            ),
            {"v": 1.0},
            np.c_[np.sin(np.arange(20)), np.full(20, 2.0)],
            "v",
        ),
    ],
)
def test_a_likelihood_with_no_maximum(make, start, y, names):
    with pytest.raises(ValueError, match=f"no maximum.* in {names}, which"):
        pb.fit(make, start, y)


@pytest.mark.slow
def test_a_regime_that_shrinks_onto_equal_values():
    start = {"trans_mat": np.full((2, 2), 0.5), "mus": [0, 1], "sigmas": [1, 1]}
    y = np.r_[np.zeros(30), 3 + np.random.randn(30)]
    with pytest.raises(ValueError, match=r"no maximum.* sigmas\[0\]"):
        pb.fit(hmm.GaussianHMM, start, y)


def test_a_tiny_scale_is_not_taken_for_that(nile_truth):
    def make(sigma, noise):
        return LocalLevel(sigma=sigma, noise=noise, sigma0=1e-9)

    fit = pb.fit(make, {"sigma": 1.0, "noise": 1.0}, 1e-12 * NILE)
    np.testing.assert_allclose(list(fit.theta.values()), 1e-12 * nile_truth[0], 0.01)


@pytest.mark.parametrize("offset", [1e9, -1e6])
def test_a_start_of_zero_reaches_far_data(offset):
    def make(mu, s):
        return model(PY=lambda t, xp, x: dists.Normal(mu + 0 * x, s))

    y = np.random.randn(50)
    fit, stderr = pb.fit(make, {"mu": 0.0, "s": 1.0}, offset + y), y.std() / 50**0.5
    assert fit.theta["mu"] - offset == pytest.approx(y.mean(), abs=0.1 * stderr)
    assert fit.stderr["mu"] == pytest.approx(stderr, 0.02)


def test_a_start_that_hides_a_bend_of_the_model():
    def make(b):  # it is linear only at 0
        return model(PY=lambda t, xp, x: dists.Normal(x + b * np.tanh(x), 0.8))

    y = simulate(make(1.0), 60)
    case = Case(make, {"b": 1.0}, y, cases.on_grid(-7, 7, 100))
    assert_finds(pb.fit(make, {"b": 0.0}, y), maximum(case))


def test_the_end_is_no_lower_than_the_start(monkeypatch):
    def make(a):  # it has a lower top near a=-4
        return level(38.0, 123 + 10 * (a - 4) ** 2 * (0.02 + (a + 4) ** 2 / 64))

    def astray(*args, right=search.Search._climb, first=iter([True])):  # noqa: B008
        found = right(*args)
        return -found if next(first, False) else found

    monkeypatch.setattr(search.Search, "_climb", astray)
    found = []
    warned(lambda: found.append(pb.fit(make, {"a": 3.0}, NILE)))
    assert found[0].theta["a"] > 0


@pytest.mark.slow
def test_a_top_where_the_model_ends_is_not_converged():
    def make(sigma):
        if sigma > 20:
            raise ValueError("too large")
        return level(sigma, 120.0)

    with pytest.warns(pb.SmoothingWarning, match="not converged.*give bounds"):
        fit = pb.fit(make, {"sigma": 5.0}, NILE)
    assert not fit.converged and 19 < fit.theta["sigma"] <= 20


def test_the_result():
    fit, again = (
        pb.fit(AR, {"rho": 0.5, "sigma": 1}, np.repeat(3 * Y, 4), rng=1) for _ in "ab"
    )
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.theta == again.theta and fit.model.rho == fit.theta["rho"]
    assert fit.aic == 4 - 2 * fit.loglik
    assert fit.cov[1, 1] == pytest.approx(fit.stderr["sigma"] ** 2)
    assert repr(fit).splitlines()[2].split()[:2] == ["rho", f"{fit.theta['rho']:.4g}"]
    assert "<th>sigma</th>" in fit._repr_html_()
    assert fit.plot()[0].lines[0].get_ydata()[[0, -1]].tolist() == [
        0.5,
        fit.theta["rho"],
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("y", "bounds", "bound"),
    [(100 * (-1.0) ** np.arange(40), None, 0), (NILE, (1, 20), 20)],
)
def test_a_maximum_on_a_bound(y, bounds, bound):
    with pytest.warns(
        pb.SmoothingWarning, match=f"sigma on its bound {bound}"
    ) as caught:
        fit = pb.fit(level, {"sigma": 10, "noise": 50}, y, {"sigma": bounds})
    assert len(caught) == 1 and fit.theta["sigma"] == pytest.approx(bound, abs=0.01)
    assert np.isnan(fit.stderr["sigma"])
    case = Case(lambda noise: level(bound, noise), {"noise": 100.0}, y, kalman)
    (noise,), (stderr,), _ = maximum(case)
    assert (fit.theta["noise"], fit.stderr["noise"]) == pytest.approx(
        (noise, stderr), 0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "names"),
    [(lambda a, b: a, "b"), (lambda a, b: a + b, "a, b"), (lambda a, b: a * b, "a, b")],
)
@pytest.mark.parametrize("bounds", [None, {"a": POSITIVE, "b": POSITIVE}])
def test_parameters_that_are_not_identified(nile_truth, sigma, names, bounds):
    def model(a, b, noise):
        return level(abs(sigma(a, b)), noise)

    with pytest.warns(pb.SmoothingWarning, match=f"not identify {names}:") as caught:
        fit = pb.fit(model, {"a": 5, "b": 4, "noise": 100}, NILE, bounds)
    assert len(caught) == 1 and np.isnan(fit.stderr["b"])
    assert fit.stderr["noise"] == pytest.approx(nile_truth[1][1], 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [np.hypot, np.multiply, np.divide])
@pytest.mark.parametrize("exact", [True, False])
def test_a_flat_ridge_that_curves_is_not_identified(nile_truth, sigma, exact, request):
    if not exact:
        request.getfixturevalue("by_particles")

    def model(a, b, noise):
        return level(abs(sigma(a, b)), noise)

    with pytest.warns(pb.SmoothingWarning, match="not identify a, b:"):
        fit = pb.fit(model, {"a": 7, "b": 7, "noise": 100}, NILE, rng=0)
    assert np.isnan([fit.stderr["a"], fit.stderr["b"]]).all()
    assert fit.stderr["noise"] == pytest.approx(nile_truth[1][1], 0.05)


@pytest.mark.parametrize(
    ("Model", "theta0", "bounds", "says"),
    [
        (AR, {"sigam": 1.0}, None, "no parameter 'sigam'. Did you mean 'sigma'"),
        (level, {"sigma": 1.0}, None, "'noise'"),
        (level, {"sigma": 1.0, "noise": 1.0, "rho": 0.0}, None, "'rho'"),
        (Linear, {"noise": 1.0}, None, "'sd'"),
        (AR, {"rho": 0.5}, {"sigma": POSITIVE}, "bounds names 'sigma'"),
        (AR, {"rho": 2.0}, {"rho": (-1, 1)}, "rho=2 lies outside"),
        (AR, {"rho": 0.0}, {"rho": (1, -1)}, "lower bound of rho"),
        (AR, {"rho": 0.0}, {"rho": 1}, "bounds of rho must be a pair"),
        (AR, {"rho": np.nan}, None, "start of rho"),
        (AR, {"noise": -1.0}, None, "zero at the start, noise=-1"),
        (AR, {"sigma": -1.0}, None, "at the start, sigma=-1"),
        (AR, [0.5], None, "theta0 must be a dict"),
        (AR(), {"rho": 0.5}, None, "not an instance"),
    ],
)
def test_bad_input(Model, theta0, bounds, says):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=says):
        pb.fit(Model, theta0, Y, bounds)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [11, 13])
def test_regimes_that_merge_or_fall_out_of_use_are_started_anew(seed):
    case = cases.regimes()
    fit = pb.fit(case.Model, cases.far_start(case, seed), case.y, rng=seed)
    assert fit.converged and fit.loglik == pytest.approx(maximum(case)[2], abs=0.01)
