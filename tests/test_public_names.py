"""One quick test of every public name against an exact answer.

Each package's own tests go deeper, and the slower of them are in `make test-all`.
"""

from functools import partial

import numpy as np
import pytest
from particles import distributions as dists
from scipy import optimize, stats

import particles_backward as pb
from benchmarks.streams import STREAMS, exact_fit
from tests import exact
from tests.simulators import HERD, Herd
from tests.tools import assert_agrees, assert_invariant, poor_on_purpose, run, state
from tests.zoo import AR, OU, Y

MEAN, COV, LOGLIK = AR().posterior(Y)
DATA = np.tile(Y, 2) + 1
PRIOR = dists.StructDist({"rho": dists.Normal(0.0, 0.5)})
RHOS = np.linspace(-2, 2, 81)
LINEAR = STREAMS["linear"]
COVERED = set()


def covers(*names):
    COVERED.update(names)
    return lambda test: test


def each(names):
    """Run a test for each of some names."""
    COVERED.update(names := names.split())
    return pytest.mark.parametrize("name", names)


def test_every_name_is_covered():
    names = {*pb.__all__, *pb.coupling.__all__, *pb.models.__all__}
    assert names - {"coupling", "models"} == COVERED


def plain(N=400, **options):
    return run(pb.Bootstrap(AR(), Y), N, pb.SMC, **options)


def coupled(scheme, **options):
    return run(pb.Bootstrap(AR(), Y), 400, pb.CoupledSMC, scheme=scheme, **options)


def posterior_mean_of_rho():
    logs = [AR(rho=rho).posterior(Y)[2] - 2 * rho**2 for rho in RHOS]
    return np.average(RHOS, weights=np.exp(logs))


def loglik(rho):
    return AR(rho=np.squeeze(rho)).posterior(DATA)[2]


def best_rho():
    return optimize.minimize_scalar(lambda rho: -loglik(rho), (0.5, 1)).x


@covers("SMC")
@each("Bootstrap GuidedPF Lookahead RaoBlackwell CoupledBootstrap")
def test_a_filter_finds_the_likelihood(name):
    fk = getattr(pb, name)(AR(), Y)
    ratios = [np.exp(run(fk, 500, pb.SMC).logLt - LOGLIK) for _ in range(16)]
    assert_agrees(ratios, 1.0, within=0.2)


@each("smooth marginals ffbs_mcmc ffbs_direct ffbs_reject ffbs_hybrid")
def test_an_offline_smoother(name):
    assert_agrees([getattr(pb, name)(plain()).means() for _ in range(16)], MEAN, 0.12)


@each("ffbs_indexed ffbs_genealogy ffbs_coupled")
def test_an_offline_smoother_after_a_coupled_filter(name):
    means = [getattr(pb, name)(coupled("itrc")).means() for _ in range(16)]
    assert_agrees(means, MEAN, within=0.15)


@covers("CoupledSMC")
@each("IMHP ForwardAdditive Genealogy ParisHybrid ParisIndexed ParisReject ITR ITRC")
def test_a_collector(name):
    make = partial(coupled, name.lower()) if name.startswith("ITR") else plain
    collect = [getattr(pb, name)(add_func=state, name="sums")]
    sums = [make(collect=collect).summaries.sums[-1] for _ in range(16)]
    assert_agrees(sums, MEAN.sum(), within=0.4)


@covers("smooth_series", "Trajectories", "forecast")
def test_a_smoothed_series_and_its_forecast():
    paths, sd = pb.smooth_series(AR(), Y, 20_000), np.sqrt(np.einsum("titi->t", COV))
    assert isinstance(paths, pb.Trajectories) and paths.loglik == pytest.approx(LOGLIK)
    upper = paths.quantiles(stats.norm.cdf(1))
    np.testing.assert_allclose(upper, MEAN[:, 0] + sd, atol=0.02)
    ahead = pb.forecast(paths, 2).states.means()
    np.testing.assert_allclose(ahead, MEAN[-1] * [0.8, 0.64], atol=0.04)


@covers("fit")
def test_fit():
    found, rho = pb.fit(AR, {"rho": 0.2}, DATA), best_rho()
    bend = (2 * loglik(rho) - loglik(rho + 1e-3) - loglik(rho - 1e-3)) / 1e-6
    assert found.theta["rho"] == pytest.approx(rho, abs=0.002)
    assert found.stderr["rho"] == pytest.approx(bend**-0.5, rel=0.02)


@covers("fit_online")
def test_fit_online():
    y = LINEAR.data(0, 4000)
    rho, stderr = (each[0] for each in exact_fit(LINEAR, y))
    live = pb.fit_online(LINEAR.Model, LINEAR.start(0), y, LINEAR.bounds, N=300)
    assert live.theta["rho"] == pytest.approx(rho, abs=3 * stderr)


@covers("em")
def test_em():
    found = pb.em(lambda theta: AR(rho=theta[0]), [0.2], DATA)
    assert found.theta[0] == pytest.approx(best_rho(), abs=0.015)


@covers("score_function", "replicate")
def test_replicates_of_the_score():
    score = pb.score_function(lambda theta: AR(rho=theta[0]), [0.8], Y)
    runs = pb.replicate(lambda: pb.smooth(plain(2000)).additive(score), 12)
    up, down = (AR(rho=0.8 + h).posterior(Y)[2] for h in (1e-5, -1e-5))
    assert abs(runs.mean - (up - down) / 2e-5) < 5 * runs.stderr < 0.25


@covers("sample_posterior")
def test_sample_posterior():
    draws = pb.sample_posterior(AR, PRIOR, Y, 400, 1).theta["rho"]
    assert draws.mean() == pytest.approx(posterior_mean_of_rho(), abs=0.1)


@covers("ParticleGibbs")
def test_particle_gibbs():
    class Gibbs(pb.ParticleGibbs):
        def update_theta(self, theta, x):
            xp, x = np.array(x[:-1]), np.array(x[1:])
            precision = 4 + xp @ xp / 0.49
            return np.random.normal(xp @ x / 0.49 / precision, precision**-0.5)

    sampler = Gibbs(400, ssm_cls=AR, prior=PRIOR, data=Y, Nx=20, backward_step=True)
    sampler.run()
    draws = sampler.chain.theta["rho"]
    assert draws.mean() == pytest.approx(posterior_mean_of_rho(), abs=0.1)


@covers("CSMC")
@poor_on_purpose
def test_csmc():
    def sweep(x):
        pf = pb.CSMC(pb.Bootstrap(AR(), Y), N=3, xstar=x)
        pf.run()
        return pb.ffbs_genealogy(pf, 1)[:, 0]

    assert_invariant(sweep, AR(), Y, 150)


@covers("SmoothingWarning")
def test_a_wrong_answer_warns():
    y = np.where(np.arange(6) == 3, 40.0, Y)
    with pytest.warns(pb.SmoothingWarning):
        means = pb.smooth(run(pb.Bootstrap(AR(), y))).means()
    assert np.abs(means - AR().posterior(y)[0][:, 0]).max() > 5


@covers("Simulator")
def test_a_simulator():
    mean, sd, loglik = Herd().posterior(HERD)
    runs = [pb.smooth_series(Herd(), HERD, tolerance=None) for _ in range(32)]
    assert_agrees([paths.means() / sd for paths in runs], mean / sd, 0.07)
    assert runs[0].loglik == pytest.approx(loglik, abs=0.1)


@covers("DiffusionModel")
def test_a_diffusion():
    model = OU(nsteps=3)
    filters = [run(pb.CoupledBootstrap(model, Y), 400) for _ in range(16)]
    assert_agrees(
        [pb.smooth(pf).means() for pf in filters], model.posterior(Y)[0], 0.15
    )


@covers("Guarniero")
def test_guarniero():
    model, y = pb.models.Guarniero(), np.column_stack([Y, -Y])
    truth = exact.linear_posterior(model, y)[2]
    assert run(pb.GuidedPF(model, y), 5000).logLt == pytest.approx(truth, abs=0.1)


@covers("LotkaVolterra")
def test_lotka_volterra():
    start = np.tile([80.0, 40.0], (40_000, 1))
    x = pb.models.LotkaVolterra(nsteps=1).PX(1, start).rvs()
    np.testing.assert_allclose(x.mean(axis=0), [93, 38], atol=0.2)
    np.testing.assert_allclose(np.cov(x.T), [[64, 16], [16, 16]], rtol=0.05)


OVERLAP = 2 * stats.norm.cdf(-0.5)  # of two standard normals that are 1 apart


@each("lindvall_rogers modified_lindvall_rogers reflection_maximal rejection_maximal")
def test_a_coupler(name):
    a, b = np.zeros(20_000), np.ones(20_000)
    arguments, meeting = {
        "lindvall_rogers": ((a, b, 1.0, 1.0), 0.0),
        # Both draws lie in the overlap, and so does the common point.
        "modified_lindvall_rogers": ((a, b, 1.0, 1.0), OVERLAP**2),
        "reflection_maximal": ((a, b, 1.0), OVERLAP),
        "rejection_maximal": ((dists.Normal(a), dists.Normal(b)), OVERLAP),
    }[name]
    x_a, x_b = getattr(pb.coupling, name)(*arguments)
    assert min(stats.kstest(z, "norm").pvalue for z in (x_a - a, x_b - b)) > 1e-4
    assert np.mean(x_a == x_b) == pytest.approx(meeting, abs=0.015)


@covers("meeting_rates")
def test_meeting_rates():
    rates = pb.coupling.meeting_rates(AR(rho=1, sigma=1), 1, [0.0], [1.0], 20_000)
    np.testing.assert_allclose(rates, OVERLAP, atol=0.015)


@covers("adjacent_resample")
def test_adjacent_resample():
    A = pb.coupling.adjacent_resample([0.0, 5.0, 0.1, 9.0], [0.5, 0.0, 0.5, 0.0])
    assert list(A) == [0, 2, 0, 2]


@covers("Panel")
def test_a_panel():
    paths = pb.smooth_series(AR(), pb.Panel({"a": Y, "b": DATA}), 10_000)
    # A unit may keep its guided filter, whose likelihood has an sd of 0.02 at most.
    assert paths.loglik == pytest.approx(LOGLIK + loglik(0.8), abs=0.1)


@covers("residuals")
def test_residuals():
    found = pb.residuals(pb.smooth_series(AR(), Y, 100))
    assert found.values[0] == pytest.approx(Y[0] / np.hypot(1, 0.8))
    assert found.logliks.sum() == pytest.approx(LOGLIK)
