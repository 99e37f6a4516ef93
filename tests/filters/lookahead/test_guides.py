"""The filter with several guides, against grids."""

import pickle
from collections import OrderedDict
from functools import partial

import numpy as np
import particles
import pytest
from particles import distributions as dists
from scipy import special

import particles_backward as pb
from benchmarks import shifts
from benchmarks.misses import Scalar
from particles_backward.filters.lookahead.approximation import approximate
from particles_backward.filters.lookahead.linearisation import Lineariser
from particles_backward.filters.lookahead.pilots import guess_of
from particles_backward.filters.lookahead.search import Search
from particles_backward.filters.lookahead.twisted import Learnt, TwistedFK
from particles_backward.reading.data.series import Series
from tests import exact
from tests.tools import (
    COLLECTORS,
    SAMPLERS,
    assert_agrees,
    assert_smooths,
    poor_on_purpose,
    run,
    state,
)
from tests.tracing.test_routes import assert_same_filter, outcome
from tests.zoo import AR, OU, Lagged, Y

GRID = np.linspace(-9, 9, 700)


def walk(move, see=dists.Normal):
    return Scalar(start=dists.Normal(), move=move, see=see)


def jumpy(xp):
    return dists.Mixture([0.8, 0.2], dists.Normal(xp, 0.3), dists.Laplace(xp, 1.5))


def jumpy_density(xp, x):
    return 0.8 * dists.Normal(xp, 0.3).pdf(x) + 0.2 * dists.Laplace(xp, 1.5).pdf(x)


def misguided(model, y, outcomes=((), ())):
    """Return a filter whose two guides have learnt from data too low and too high."""
    fk, guides = TwistedFK(model, y), []
    fk.states = fk.M(1, fk.M0(8))
    for shift, aims in zip((-1.0, 1.5), outcomes):
        lineariser = Lineariser(model, Series(y + shift), fk.states, outcomes=aims)
        guess = guess_of(np.zeros((len(y), 1)), np.ones((len(y), 1)), len(y))
        found = approximate(lineariser, lineariser.moves.start(guess), 3)
        guides.append(Learnt(lineariser, found))
    return fk.guided_by(guides)


def case(name):
    """Return a misguided filter, and the true log-likelihood."""
    if name == "mixture":
        loglik = shifts.on_a_line(walk(jumpy), Y, GRID, jumpy_density).loglik
        return misguided(walk(jumpy), Y, [(0,), (1,)]), loglik
    if name == "Student":
        model = walk(lambda xp: dists.Student(5.0, xp / 2, 0.7))
        return misguided(model, Y), exact.grid_smoother(model, Y, GRID)[1]
    model = {"Gaussian": AR(), "lagged": Lagged(), "sub-steps": OU(nsteps=3)}[name]
    return misguided(model, Y), model.posterior(Y)[2]


KINDS = "Gaussian", "lagged", "sub-steps", "Student", "mixture"


@pytest.mark.parametrize("name", KINDS)
@poor_on_purpose
def test_the_likelihood_is_unbiased_at_small_N(name):
    fk, loglik = case(name)
    ratios = [np.exp(run(fk, 12, pb.SMC).logLt - loglik) for _ in range(400)]
    assert np.std(ratios) > 0.3
    assert_agrees(ratios, 1.0, within=0.3)
    assert run(fk, 100_000, pb.SMC).logLt == pytest.approx(loglik, abs=0.05)


@pytest.mark.parametrize("name", KINDS)
def test_compiled_and_called_runs_agree(name):
    fk, _ = case(name)
    assert run(fk, 50, pb.SMC).obstacle is None
    assert_same_filter(outcome(fk, pb.SMC), outcome(fk, particles.SMC))


@pytest.mark.slow
@poor_on_purpose
@pytest.mark.parametrize(("sampler", "collector"), list(zip(SAMPLERS, COLLECTORS)))
def test_every_kernel_gives_the_true_law(sampler, collector):
    if collector is pb.ParisReject:  # no one bound suits the particles of every guide
        collector = pb.ParisHybrid
    make = partial(run, misguided(AR(), Y), 500, pb.SMC, ESSrmin=1)
    assert_smooths(make, AR().posterior(Y), sampler, collector, 12)


def test_each_guide_has_an_equal_share_however_unlikely_its_mode():
    pf = run(misguided(AR(), Y), 1000, pb.SMC)
    for t, (X, wgts) in enumerate(zip(pf.hist.X, pf.hist.wgts)):
        guides = pf.fk.twisting
        parts = np.exp(guides.log_shares(t, X) - guides.log_psi(t, X))
        np.testing.assert_allclose(parts @ wgts.W, 1 / 3)


@pytest.mark.parametrize("smc", [pb.SMC, particles.SMC])
def test_a_run_keeps_its_own_psi(smc):
    fk = misguided(AR(), Y)
    first = run(fk, 200, smc)
    before = pb.marginals(first).W
    run(fk, 5, smc)
    np.testing.assert_array_equal(pb.marginals(first).W, before)
    hist = pickle.loads(pickle.dumps(first.hist))
    np.testing.assert_allclose(pb.marginals(hist).W, before)


@poor_on_purpose
def test_a_conditional_filter_leaves_the_posterior_invariant():
    mean, cov, _ = AR().posterior(Y)
    fk, moved = misguided(AR(), Y), []
    for path in np.random.multivariate_normal(mean[:, 0], cov[:, 0, :, 0], 500):
        pf = pb.CSMC(fk=fk, N=4, xstar=path)
        pf.run()
        moved.append(np.asarray(pb.ffbs_direct(pf, 1))[:, 0])
    assert_agrees(moved, mean[:, 0], within=0.2)


def shifted(see, seed, at):
    y = np.random.default_rng(seed).normal(0, 0.5, 60) + 6.0 * (np.arange(60) >= at)
    return shifts.level(y, see)


SHIFTS = {
    "outliers": shifted(shifts.outliers(0.5), 20, 40),
    "Student": shifted(shifts.student(3.0, 0.5), 12, 48),
}


def error(means, truth):
    gaps = np.reshape(means, truth.mean.shape) - truth.mean
    return np.sqrt(np.mean((gaps / truth.sd) ** 2))


@pytest.mark.parametrize("name", SHIFTS)
def test_a_shift_is_not_taken_for_outliers(name):
    model, y, solve = SHIFTS[name]
    paths, truth = pb.smooth_series(model, y), solve()
    assert error(paths.means(), truth) < 0.15
    assert paths.loglik == pytest.approx(truth.loglik, abs=0.3)
    collect = [pb.IMHP(add_func=state)]
    pf = run(pb.Lookahead(model, y), 10_000, pb.SMC, collect=collect)
    assert error(pb.smooth(pf).means(), truth) < 0.15
    assert pf.summaries.imhp[-1] == pytest.approx(truth.mean.sum(), abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("family", shifts.TUNED_ON, ids=lambda f: f.__name__)
def test_series_with_several_modes(family):
    model, y, solve = shifts.problem(family, 1)
    paths, truth = pb.smooth_series(model, y), solve()
    assert error(paths.means(), truth) < 0.15
    assert abs(paths.loglik - truth.loglik) < max(0.3, 4 * paths.loglik_stderr)


@pytest.mark.slow
def test_the_estimators_find_the_shift_too():
    model, y, solve = SHIFTS["outliers"]

    def Model(sd):
        return Scalar(start=model.start, move=model.move, see=shifts.outliers(sd))

    sds = np.linspace(0.3, 1.3, 41)
    logliks = [shifts.level(y, shifts.outliers(sd)).solve().loglik for sd in sds]
    fit = pb.fit(Model, {"sd": 0.5}, y)
    assert fit.loglik == pytest.approx(max(logliks), abs=0.5)
    assert abs(fit.theta["sd"] - sds[np.argmax(logliks)]) < 0.05
    post = pb.sample_posterior(Model, {"sd": dists.Uniform(0.3, 1.3)}, y, draws=500)
    W = np.exp(logliks - np.max(logliks))
    assert post.theta["sd"].mean() == pytest.approx(W @ sds / W.sum(), abs=0.03)
    found = pb.residuals(pb.smooth_series(model, y))
    assert found.logliks.sum() == pytest.approx(solve().loglik, abs=0.5)
    assert np.abs(found.values[-3:]).max() < 3


@pytest.mark.slow
def test_a_posterior_reaches_the_parameters_at_which_a_shift_takes_over():
    y = np.random.default_rng(3).normal(0, 0.5, 60) + 5.0 * (np.arange(60) >= 52)
    level = partial(shifts.level, y, shifts.outliers(0.5))
    steps = np.linspace(0.03, 0.3, 55)[1::2]
    W = special.softmax([level(step).solve().loglik for step in steps])
    assert 0.1 < W[steps < 0.15].sum() < 0.3  # those of a run of outliers
    prior = {"step": dists.Uniform(0.03, 0.3)}
    post = pb.sample_posterior(lambda step: level(step).model, prior, y, chains=1)
    assert post.theta["step"].mean() == pytest.approx(W @ steps, abs=0.03)


def regimes(noise):
    """A level whose steps have the size of a hidden regime."""
    P, steps = np.array([[0.95, 0.05], [0.2, 0.8]]), np.array([0.1, 2.0])

    def move(xp):
        level = dists.Cond(lambda x: dists.Normal(xp["level"], steps[x["regime"]]))
        regime = dists.Categorical(P[xp["regime"]])
        return dists.StructDist(OrderedDict(regime=regime, level=level))

    first = OrderedDict(
        regime=dists.Categorical(np.array([0.7, 0.3])), level=dists.Normal()
    )
    see = lambda x: dists.Normal(x["level"], noise)  # noqa: E731
    return Scalar(start=dists.StructDist(first), move=move, see=see), P, steps


def test_regimes_under_a_noise_near_zero():
    """The levels are then the data, and the regimes a chain that sees their steps."""
    model, P, steps = regimes(1e-5)
    y = np.ravel(model.simulate(40)[1])
    G = [np.ones(2), *dists.Normal(0.0, steps).pdf(np.diff(y)[:, None])]
    labels, first = np.arange(2.0)[:, None], np.array([0.7, 0.3])
    truth = shifts.forward_backward(labels, first, P.T.dot, P.dot, G)
    paths = pb.smooth_series(model, y)
    assert np.abs(paths.means()["regime"] - truth.mean[:, 0]).max() < 0.1
    loglik = truth.loglik + dists.Normal().logpdf(y[0])
    assert paths.loglik == pytest.approx(loglik, abs=0.3)


def test_change_points_under_a_noise_near_zero():
    fresh = dists.Normal(0.0, 3.0)
    model = Scalar(
        start=fresh,
        move=lambda xp: dists.Mixture([0.9, 0.1], dists.Dirac(xp), fresh),
        see=lambda x: dists.Normal(x, 1e-3),
    )
    levels, noise = np.array([1.0, -4.0, 6.0]), 1e-3 * np.random.randn(3, 10)
    y = levels[:, None] + noise
    paths = pb.smooth_series(model, y.ravel())
    gaps = (paths.means().reshape(3, 10) - y.mean(axis=1)[:, None]) * 10**0.5 / 1e-3
    assert np.abs(gaps).max() < 0.3


@pytest.mark.parametrize(
    ("noise", "rivals"),
    [(partial(dists.Student, 3), 1), (dists.Laplace, 0), (dists.Logistic, 0)],
)
def test_a_burst_has_a_rival_mode_unless_the_likelihood_is_concave(noise, rivals):
    model = walk(lambda xp: dists.Normal(xp, 0.1), lambda x: noise(x, 0.3))
    y = np.repeat([0.0, 4.0, 0.0], [30, 5, 25])
    assert len(Search(model, Series(y)).rivals()) == rivals
