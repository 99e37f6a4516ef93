import pickle
from functools import partial

import arviz
import joblib
import numpy as np
import pytest
from particles import distributions as dists

import particles_backward as pb
from particles_backward.analyses.mcmc.pmmh import Chain
from tests.tools import poor_on_purpose
from tests.zoo import AR, OnlySimulated, Y

PRIOR = dists.StructDist(
    {"rho": dists.Uniform(-0.5, 1), "sigma": dists.Gamma(3.0, 3.0)}
)
ONE = {"rho": dists.Beta(2.0, 2.0), "sigma": dists.Dirac(0.7)}
DATA = Y + 1


class Simulated(AR):
    def PX(self, t, xp):
        return OnlySimulated(super().PX(t, xp))


def by_grid(Model, prior, y, **axes):
    """Return the means and sds of the parameters and of the states, end to end."""
    points = np.stack(np.meshgrid(*axes.values()), axis=-1).reshape(-1, len(axes))
    first, second, logs = [], [], []
    for point in points:
        theta = dict(zip(axes, point))
        mean, cov, loglik = Model(**theta).posterior(y)
        first.append(np.append(point, mean))
        second.append(first[-1] ** 2 + np.append(0 * point, np.einsum("titi->t", cov)))
        logs.append(loglik + sum(prior[name].logpdf(theta[name]) for name in axes))
    weights = np.exp(logs - np.max(logs))
    mean, square = (np.average(a, 0, weights) for a in (first, second))
    return mean, np.sqrt(square - mean**2)


def assert_matches(post, truth):
    draws = [*(a.ravel() for a in post.theta.values()), *np.asarray(post.paths)]
    (mean, sd), size = truth, min(*post.ess.values(), len(draws[-1]) / 2)
    assert size > 100
    assert np.all(np.abs(list(map(np.mean, draws)) - mean) < 4 * sd / size**0.5)
    np.testing.assert_allclose(list(map(np.std, draws)), sd, rtol=3 / size**0.5)


@pytest.fixture(scope="module")
def post():
    return pb.sample_posterior(AR, PRIOR, DATA, draws=500, chains=2, rng=1)


def test_the_posterior_of_parameters_and_states(post):
    axes = {"rho": np.linspace(-0.475, 0.975, 30), "sigma": np.linspace(0.05, 4, 40)}
    assert post.theta["rho"].shape == (2, 500)
    assert post.theta["rho"].min() > -0.5 and post.theta["sigma"].min() > 0
    assert_matches(post, by_grid(AR, PRIOR.laws, DATA, **axes))


@pytest.mark.slow
def test_a_model_that_can_only_be_simulated():
    post = pb.sample_posterior(Simulated, ONE, DATA, draws=700, chains=1)
    assert_matches(post, by_grid(AR, ONE, DATA, rho=np.linspace(0.01, 0.99, 50)))


@pytest.mark.slow
def test_a_series_that_needs_the_look_ahead_filter(by_particles):
    model, y = partial(AR, rho=1.0, noise=0.3), np.repeat([0.0, 6.0], 3)
    prior = {"sigma": dists.Uniform(0.02, 0.1)}
    post = pb.sample_posterior(model, prior, y, draws=3000, chains=1)
    assert post._chains[0].filters.twisted
    assert_matches(post, by_grid(model, prior, y, sigma=np.arange(0.09002, 0.1, 4e-5)))


@pytest.mark.slow
def test_a_posterior_that_ends_where_the_model_does_keeps_its_filter_small(
    by_particles,
):
    def model(rho):
        if rho > 0.3:
            raise ValueError("rho is too large")
        return AR(rho=rho, noise=0.001)  # too sharp for a plain filter

    prior = {"rho": dists.Uniform(0.0, 1.0)}
    with pytest.warns(pb.SmoothingWarning, match="rho is too large"):
        post = pb.sample_posterior(model, prior, DATA, draws=1000, chains=1, rng=1)
    assert post._chains[0].filters.twisted and post.N[0] <= 100
    assert_matches(post, by_grid(model, prior, DATA, rho=np.arange(0.003, 0.3, 0.006)))


@pytest.mark.slow
def test_a_narrow_ridge_in_several_parameters():
    design = np.vander([1.0, 2.0, 3.0, 4.0], 5)
    y, noise = design @ [0.5, -1, 2, 1, -2], 0.01

    class Regression(AR):
        def PX0(self):
            return dists.Laplace()

        def PY(self, t, xp, x):
            return dists.Normal(design[t] @ self.beta, noise)

    prior = {"beta": dists.MvNormal(loc=np.zeros(5))}
    post = pb.sample_posterior(Regression, prior, y, draws=500, chains=1, rng=1)
    precision = np.eye(5) + design.T @ design / noise**2
    mean = np.linalg.solve(precision, design.T @ y / noise**2)
    z = (post.theta["beta"][0] - mean) @ np.linalg.cholesky(precision)
    np.testing.assert_allclose(z.mean(axis=0), 0, atol=0.3)
    np.testing.assert_allclose(z.std(axis=0), 1, atol=0.2)


def test_the_result(post):
    table = post.to_pandas()
    assert table.loc["rho", "mean"] == pytest.approx(post.theta["rho"].mean())
    assert "2 chains of 500" in repr(post) and "<th>rho</th>" in post._repr_html_()
    np.testing.assert_array_equal(
        post.plot()[1, 1].lines[1].get_ydata(), post.theta["sigma"][1]
    )
    data = post.to_arviz()
    for name in post.theta:
        np.testing.assert_array_equal(data.posterior[name], post.theta[name])
        assert post.rhat[name] == pytest.approx(float(arviz.rhat(data)[name]), abs=2e-3)
        assert post.ess[name] == pytest.approx(float(arviz.ess(data)[name]), rel=0.1)
    states = np.asarray(data["states"]["x"]).transpose(2, 1, 0)
    np.testing.assert_array_equal(states.reshape(len(DATA), -1), post.paths)
    assert list(data["states"]["draw"]) == list(range(0, 500, post.thin))


def test_it_can_be_pickled_and_extended(post):
    longer = pickle.loads(pickle.dumps(post)).extend(30)
    np.testing.assert_array_equal(longer.theta["rho"][:, :500], post.theta["rho"])
    assert (len(longer), longer.thin, np.shape(longer.paths)) == (530, 2, (6, 530))
    np.testing.assert_array_equal(longer.paths[:, :2], post.paths[:, :2])


def test_a_forecast_carries_the_uncertainty_of_the_parameters(post):
    rho, sigma = (a.T.ravel() for a in post.theta.values())
    centres, ahead = rho * post.paths[-1], pb.forecast(post, 1, 40_000)
    assert ahead.states.means()[0] == pytest.approx(centres.mean(), abs=0.03)
    variance = centres.var() + np.mean(sigma**2) + 0.64
    assert ahead.observations[0].var() == pytest.approx(variance, rel=0.04)


@pytest.mark.slow
def test_workers_do_not_change_the_draws_and_short_chains_warn():
    def draws():
        with pytest.warns(pb.SmoothingWarning, match=r"not mixed for rho \(R-hat"):
            return pb.sample_posterior(AR, ONE, Y[:2], 20, 2, rng=1).theta["rho"]

    serial = draws()
    with joblib.parallel_config(backend="loky", n_jobs=2):
        np.testing.assert_array_equal(draws(), serial)
    assert not np.array_equal(*serial)


@poor_on_purpose
def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    calls, advance = iter(range(2)), Chain.advance

    def interrupted(*args):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return advance(*args)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(Chain, "advance", interrupted)
        pb.sample_posterior(AR, ONE, Y[:2], chains=1)
    assert len(caught.value.posterior) == 100
    assert len(caught.value.posterior.extend(10)) == 110


def test_ctrl_c_in_a_long_extension_loses_no_paths(post, monkeypatch):
    def interrupted(*args):
        raise KeyboardInterrupt

    twin = pickle.loads(pickle.dumps(post))
    calls = iter([Chain.advance] * 2 + [interrupted])
    monkeypatch.setattr(Chain, "advance", lambda *args: next(calls)(*args))
    with pytest.raises(KeyboardInterrupt):
        twin.extend(10**6)
    assert (len(twin), twin.thin, np.shape(twin.paths)) == (550, 2, (6, 550))
    np.testing.assert_array_equal(twin.paths[:, :2], post.paths[:, :2])


@pytest.mark.parametrize(
    ("prior", "options", "says"),
    [
        ({"roh": dists.Normal()}, {}, "no parameter 'roh'"),
        ({"rho": dists.Poisson()}, {}, "rho is discrete"),
        ({"noise": dists.Uniform(-2, -1)}, {}, "likelihood is zero"),
        (dists.Normal(), {}, "StructDist"),
        (ONE, {"draws": 0}, "draws must be"),
        (ONE, {"chains": 1.5}, "chains must be"),
        (ONE, {"draws": 10**13}, "draws can be at most"),
        (ONE, {"draws": 10**9, "chains": 1000}, "Lower draws"),
    ],
)
def test_bad_input(prior, options, says):
    with pytest.raises((TypeError, ValueError, MemoryError), match=says):
        pb.sample_posterior(AR, prior, Y, **options)
