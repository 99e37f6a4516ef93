"""Forecasts with inputs and feedback, and from panels and Gibbs samplers."""

import numpy as np
import pandas as pd
import pytest
import tqdm
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import special, stats

import particles_backward as pb
from particles_backward.base import progress
from tests.tools import poor_on_purpose, run
from tests.zoo import AR, OU, Y

U, FUTURE = np.cos(np.arange(6.0)), np.array([3.0, -2.0, 0.5])


class Driven(AR):
    def PX(self, t, xp):
        return dists.Normal(self.rho * xp + self.u[t], self.sigma)


def exact_law(model, y, u):
    """Return the mean and the sd of the observations after `y`, given all inputs."""
    pushes = np.zeros(len(u))
    for t in range(1, len(u)):
        pushes[t] = model.rho * pushes[t - 1] + u[t]
    gaps = np.append(y, np.full(len(u) - len(y), np.nan))
    mean, cov, _ = AR.posterior(model, gaps - pushes)
    sd = np.sqrt(np.diag(cov[:, 0, :, 0]) + model.noise**2)
    return (mean[:, 0] + pushes)[len(y) :], sd[len(y) :]


def assert_law(ahead, mean, sd):
    z = (np.asarray(ahead.observations).T - mean) / sd
    assert (
        np.abs(z.mean(axis=0)).max() < 0.08 and np.abs(z.std(axis=0) - 1).max() < 0.05
    )


def nearly_known(Model, y):
    return pb.sample_posterior(Model, {"rho": dists.Normal(0.8, 1e-3)}, y, 400, 2)


class Fixed(pb.ParticleGibbs):
    def update_theta(self, theta, x):
        return theta


def gibbs(Model, y):
    prior = dists.StructDist({"rho": dists.Dirac(0.8)})
    sampler = Fixed(ssm_cls=Model, prior=prior, data=y, niter=40)
    sampler.run()
    return sampler


SOURCES = {
    "filter": lambda Model, y: run(pb.Bootstrap(Model(), y), 5000, pb.SMC),
    "series": lambda Model, y: pb.smooth_series(Model(), y, 4000),
    "fit": lambda Model, y: pb.fit(Model, {"rho": 0.5}, y),
    "posterior": nearly_known,
    "Gibbs": gibbs,
}
POSTERIOR = pytest.param("posterior", marks=pytest.mark.slow)


@pytest.mark.parametrize("source", ["filter", "series", "fit", POSTERIOR, "Gibbs"])
def test_an_autoregression_with_inputs(source):
    u = U.copy()
    result = SOURCES[source](lambda **theta: Driven(u=u, **theta), Y)
    ahead = pb.forecast(result, 3, inputs={"u": FUTURE})
    model = getattr(result, "model", Driven())
    assert_law(ahead, *exact_law(model, Y, np.append(U, FUTURE)))
    np.testing.assert_array_equal(u, U)
    assert len(ahead.plot()[1].lines) == 2


@pytest.mark.parametrize("kind", [list, pd.Series])
def test_the_model_keeps_its_inputs_and_their_type(kind):
    model = Driven(u=kind(U))
    paths = pb.smooth_series(model, Y, 4000)
    ahead = pb.forecast(paths, 2, inputs={"u": pd.Series(FUTURE, [9, 8, 7])})
    assert_law(ahead, *exact_law(model, Y, np.append(U, FUTURE[:2])))
    assert type(model.u) is kind and len(model.u) == 6


def test_future_gaps_of_a_simulator():
    paths = pb.smooth_series(OU(dt=np.ones(5)), Y, 4000)
    ahead = pb.forecast(paths, 2, inputs={"dt": [0.1, 4.0]})
    mean, cov, _ = OU(dt=[1, 1, 1, 1, 1, 0.1, 4]).posterior(np.r_[Y, np.nan, np.nan])
    assert_law(ahead, mean[6:, 0], np.sqrt(np.diag(cov[6:, 0, 6:, 0]) + 0.8**2))


@pytest.mark.parametrize("source", ["series", "fit", POSTERIOR])
def test_a_panel(source):
    units = {"a": (Y, U), "b": (Y[:4] + 2, -U[:4])}
    panel = pb.Panel(
        {name: y for name, (y, _) in units.items()},
        inputs={name: {"u": u} for name, (_, u) in units.items()},
    )
    result = SOURCES[source](Driven, panel)
    ahead = pb.forecast(result, 3, inputs={name: {"u": FUTURE} for name in units})
    model = getattr(result, "model", Driven())
    for name, (y, u) in units.items():
        assert_law(ahead[name], *exact_law(model, y, np.append(u, FUTURE)))
    rows = ahead.to_pandas().index.tolist()
    assert rows == [("a", 6), ("a", 7), ("a", 8), ("b", 4), ("b", 5), ("b", 6)]
    with pytest.raises(ValueError, match=r"an entry for each unit, as in {'a'"):
        pb.forecast(result, 3, inputs={"u": FUTURE})
    with pytest.raises(ValueError, match="In unit 'a': The model's inputs end"):
        pb.forecast(result, 3)


@pytest.mark.slow
def test_a_gibbs_sampler_carries_the_uncertainty_of_its_parameters():
    class Sampler(pb.ParticleGibbs):
        def update_theta(self, theta, x):
            new, precision = theta.copy(), 1 / 4 + len(x) / 0.8**2
            mean = np.sum(Y - np.array(x)) / 0.8**2 / precision
            new["b"] = np.random.normal(mean, precision**-0.5)
            return new

    def make(b):
        return AR(rho=0.2, PY=lambda t, xp, x: dists.Normal(x + b, 0.8))

    prior = dists.StructDist({"b": dists.Normal(0.0, 2.0)})
    sampler = Sampler(ssm_cls=make, prior=prior, data=Y, niter=2000, backward_step=True)
    with pytest.raises(ValueError, match="not finished"):
        pb.forecast(sampler, 1)
    sampler.run()
    grid, gaps = np.linspace(-4, 4, 81), np.append(Y, np.nan)
    laws = [AR(rho=0.2).posterior(gaps - b) for b in grid]
    W = special.softmax([law[2] for law in laws] - grid**2 / 8)
    means = np.array([law[0][-1, 0] for law in laws]) + grid
    variance = laws[0][1][-1, 0, -1, 0] + 0.8**2 + W @ means**2 - (W @ means) ** 2
    assert_law(pb.forecast(sampler, 1), W @ means, np.sqrt(variance))


WEIGHTS = np.array([0.2, 0.5, 0.3])
CASES = np.array([12, 15, 14, 20, 22, 31, 30, 41])


class Renewal(ssms.StateSpaceModel):
    """Cases give rise to more. The state is the log of the reproduction number."""

    def PX0(self):
        return dists.Normal(0.2, 0.2)

    def PX(self, t, xp):
        return dists.Normal(xp, 0.05)

    def pressure(self, t):
        return WEIGHTS @ self.cases[t - 3 : t]

    def PY(self, t, xp, x):
        return dists.Poisson(np.exp(x) * (self.pressure(t) if t >= 3 else 12.0))


def test_a_renewal_model_against_direct_simulation():
    model = Renewal(cases=CASES.copy())
    paths = pb.smooth_series(model, CASES, 4000)
    ahead = pb.forecast(paths, 6, feedback="cases")
    direct = np.empty((6, 4000))
    for m, x in enumerate(paths[-1]):
        cases = list(CASES)
        for _ in range(6):
            x += 0.05 * np.random.randn()
            cases.append(np.random.poisson(np.exp(x) * (WEIGHTS @ cases[-3:])))
        direct[:, m] = cases[8:]
    found = np.asarray(ahead.observations)
    for statistic in lambda y: y[0], lambda y: y[-1], lambda y: y[-1] - y[-2]:
        assert stats.ks_2samp(statistic(found), statistic(direct)).pvalue > 1e-3
    np.testing.assert_array_equal(model.cases, CASES)


@poor_on_purpose
@pytest.mark.slow
def test_feedback_outgrows_a_narrow_type():
    def ahead(kind):
        paths = pb.smooth_series(Renewal(cases=CASES.astype(kind)), CASES, rng=1)
        return np.asarray(
            pb.forecast(paths, 25, 200, feedback="cases", rng=1).observations
        )

    assert ahead(np.int8).max() > 127
    assert ahead(np.int8).tolist() == ahead(np.int64).tolist()


def test_feedback_from_a_posterior():
    def make(step):
        return Renewal(cases=CASES, PX=lambda t, xp: dists.Normal(xp, step))

    post = pb.sample_posterior(
        make, {"step": dists.Uniform(0.049, 0.051)}, CASES, 300, 1
    )
    ahead = pb.forecast(post, 4, feedback="cases").observations.means()
    known = pb.forecast(pb.smooth_series(make(0.05), CASES), 4, feedback="cases")
    np.testing.assert_allclose(ahead, known.observations.means(), rtol=0.06)


@pytest.mark.parametrize(
    "pressure",
    [
        lambda self, t: self.cases[t - 3 : t].sum() / 3,
        lambda self, t: self.cases[t - 3 : t].mean(),
        lambda self, t: self.cases[t - 3 : t] @ WEIGHTS,
        lambda self, t: max(self.cases[t - 1], 1),
    ],
)
def test_feedback_that_would_mix_the_paths(pressure):
    model = type("Mixing", (Renewal,), {"pressure": pressure})(cases=CASES)
    with pytest.raises(ValueError, match=r"does not keep them apart.*axis=0"):
        pb.forecast(pb.smooth_series(model, CASES), 4, feedback="cases")


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"inputs": {"v": FUTURE}}, r"names 'v'.*one of \['u', 'long'\]"),
        ({"inputs": {"rho": FUTURE}}, "no array of that name"),
        ({"inputs": {"u": FUTURE[:2]}}, r"shape \(2,\).*shape \(3,\)"),
        ({"inputs": {"u": 1.0}}, r"shape \(3,\)"),
        ({"inputs": {"u": np.ones((3, 2))}}, r"shape \(3,\)"),
        ({"inputs": {"long": FUTURE}}, "Cut long where the data end"),
        ({"inputs": FUTURE}, "a dict by attribute"),
        ({"feedback": "cases"}, "feedback names 'cases'"),
        ({"feedback": "u"}, "not the observations"),
        ({}, "Pass their future rows as inputs"),
    ],
)
def test_bad_input(options, says):
    pf = run(pb.Bootstrap(Driven(u=U, long=np.ones(9)), Y))
    with pytest.raises((TypeError, ValueError), match=says):
        pb.forecast(pf, 3, **options)


def test_the_progress_bar_moves_within_one_series(monkeypatch):
    steps = []
    monkeypatch.setattr(tqdm.tqdm, "update", lambda self, n: steps.append(n))
    monkeypatch.setattr(progress, "find_spec", lambda name: None)
    pb.forecast(SOURCES["filter"](AR, Y), 4, progress=True)
    assert steps == [1] * 4
