import pickle
from functools import partial

import numpy as np
import particles
import pytest
from particles import collectors, kalman
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from particles_backward.filters.lookahead.approximation import approximate
from particles_backward.filters.lookahead.linearisation import Lineariser
from particles_backward.filters.lookahead.pilots import first_guess
from particles_backward.filters.lookahead.twisting import Twisting
from particles_backward.reading.data.series import series_of
from tests import exact
from tests.tools import (
    COLLECTORS,
    SAMPLERS,
    assert_agrees,
    assert_smooths,
    poor_on_purpose,
    run,
    simulate,
    state,
)
from tests.tracing.test_routes import assert_same_filter, outcome
from tests.zoo import AR, Lagged, Linear, LocalLevel, Moves, Y, unsteerable

EYE, LONG = np.eye(2), np.tile(Y, 4)
GRID = np.linspace(-9, 9, 700)
TRACK = Linear(F=[[1, 1], [0, 1]], sd=[0, 0.1], G=[1, 0], noise=1.0, sd0=[1, 1])
PLANE = kalman.MVLinearGauss(EYE / 2 + 0.1, EYE, EYE + 0.3, EYE + 0.6)


class Bumpy(AR):
    """Its drift, its scale and its observations are all far from linear Gaussian."""

    def PX(self, t, xp):
        return dists.Normal(xp / 2 + np.sin(xp), 0.7 + np.tanh(xp) / 3)

    def PY(self, t, xp, x):
        return dists.Student(4, x, 0.5)


class Named(AR):
    def PX0(self):
        return dists.StructDist(
            {"at": dists.Dirac(0.0), "v": dists.MvNormal(np.zeros(2))}
        )

    def PX(self, t, xp):
        size = 1 + np.tanh(xp["at"] / 9) / 3
        v = dists.VaryingCovNormal(xp["v"] / 2, size[:, None, None] * (EYE + 0.5))
        return dists.StructDist({"at": dists.Dirac(xp["at"] + xp["v"][:, 0]), "v": v})

    def PY(self, t, xp, x):
        return dists.Normal(x["at"] + x["v"][:, 1])


def misled(model, y, teacher, data):
    """Return a filter of `model` that has learnt from another model and other data."""
    fk, other = pb.Lookahead(model, y), pb.Lookahead(teacher, data)
    lineariser = Lineariser(teacher, series_of(other), other.states)
    X = np.random.randn(len(y), 50, lineariser.d)
    guess = first_guess(X, X[..., 0] * 0 + 0.02, len(y))
    fk.twisting = Twisting(lineariser.moves, approximate(lineariser, guess, 1))
    return fk


@pytest.mark.slow
@pytest.mark.parametrize("model", [AR(), Lagged(), Bumpy()], ids=type)
@pytest.mark.parametrize("smc", [pb.SMC, particles.SMC])
@poor_on_purpose
def test_the_likelihood_is_unbiased_however_poor_the_approximation(model, smc):
    is_linear = type(model) is not Bumpy
    loglik = (
        model.posterior(Y)[2] if is_linear else exact.grid_smoother(model, Y, GRID)[1]
    )
    fk = misled(model, Y, type(model)(rho=0.3, sigma=1.0, noise=1.5), Y + 0.7)
    N, runs = (8, 250) if is_linear else (24, 1000)  # its weights have heavy tails
    ratios = [np.exp(run(fk, N, smc).logLt - loglik) for _ in range(runs)]
    assert np.std(ratios) > 0.3
    assert_agrees(ratios, 1.0, within=0.35)


@pytest.mark.slow
@poor_on_purpose
@pytest.mark.parametrize(("sampler", "collector"), list(zip(SAMPLERS, COLLECTORS)))
def test_every_kernel_gives_the_true_law(sampler, collector):
    fk = misled(AR(), Y, AR(rho=0.5, noise=1.2), Y + 0.5)
    assert_smooths(
        partial(run, fk, 500, ESSrmin=1), AR().posterior(Y), sampler, collector, 12
    )


@pytest.mark.parametrize("sampler", [pb.smooth, pb.ffbs_hybrid])
def test_observations_that_use_the_previous_state(sampler):
    fk = misled(Lagged(), Y, Lagged(noise=1.2), Y + 0.3)
    make = partial(run, fk, 700, ESSrmin=1)
    assert_smooths(make, Lagged().posterior(Y), sampler, pb.IMHP, 12)


@pytest.mark.parametrize("model", [Bumpy(), PLANE], ids=type)
@poor_on_purpose
def test_the_steered_law_is_the_true_backward_weight(model):
    y = simulate(model, 5)
    hist = run(misled(model, y, model, y + 1), 40).hist
    W = [hist.wgts[-1].W]
    for t in range(4, 0, -1):
        logs = [
            hist.wgts[t - 1].lw + hist.fk.logpt(t, hist.X[t - 1], x) for x in hist.X[t]
        ]
        W.append(W[-1] @ (np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)))
    np.testing.assert_allclose(pb.marginals(hist).W, W[::-1], atol=1e-12)


@pytest.mark.parametrize(
    "model", [AR(), Lagged(), Bumpy(), TRACK, PLANE, Named()], ids=type
)
def test_compiled_and_called_runs_agree(model):
    y = simulate(model, 20)
    y.flat[[3, 8]] = np.nan
    fk = pb.Lookahead(model, y)
    assert fk.steered
    ours = outcome(fk, pb.SMC, ESSrmin=0.9)
    assert_same_filter(ours, outcome(fk, particles.SMC, ESSrmin=0.9))
    ahead = [run(fk, 20_000, pb.SMC).logLt for _ in range(16)]
    plain = [run(pb.Bootstrap(model, y), 20_000, pb.SMC).logLt for _ in range(16)]
    assert_agrees(np.subtract(ahead, plain), 0.0, within=0.3)


def test_a_model_that_is_not_traced():
    model = LocalLevel(sigma=0.05)
    model.PX = lambda t, xp: dists.Normal(np.asarray(xp), 0.05)
    y = np.repeat([0.0, 6.0], 30)
    mean, sd, loglik = exact.kalman_smoother(y, *model.matrices())
    pf = run(pb.Lookahead(model, y), 1000, pb.SMC)
    assert pf.obstacle and pf.logLt == pytest.approx(loglik)
    for smoother in pb.smooth, pb.ffbs_reject, pb.marginals:
        assert np.abs(smoother(pf).means() - mean[:, 0]).max() < 0.2 * sd.max()


def test_sqmc():
    loglik = exact.grid_smoother(Bumpy(), Y, GRID)[1]
    pf = run(pb.Lookahead(Bumpy(), Y), 1024, qmc=True)
    assert pf.logLt == pytest.approx(loglik, abs=0.1)


@pytest.mark.parametrize("smc", [pb.SMC, particles.SMC])
def test_early_values_are_withheld(smc):
    fk, (mean, _, loglik) = pb.Lookahead(AR(), LONG), AR().posterior(LONG)
    np.testing.assert_allclose(
        run(fk, smc=smc).summaries.logLts, [np.nan] * 23 + [loglik]
    )
    collect = [collectors.Moments(), pb.IMHP(add_func=state)]
    pf = smc(fk=fk, N=3000, collect=collect, store_history=True)
    next(pf), next(pf)
    assert np.isnan(pf.summaries.logLts).all()
    with pytest.raises(ValueError, match="part of the way"):
        pb.smooth(pf)
    pf = pickle.loads(pickle.dumps(pf))
    pf.run()
    means = [moments["mean"] for moments in pf.summaries.moments]
    np.testing.assert_allclose(means, [np.nan] * 23 + [mean[-1, 0]], atol=0.05)
    np.testing.assert_allclose(
        pf.summaries.imhp, [np.nan] * 23 + [mean.sum()], atol=0.3
    )


def test_collectors_that_cannot_be_vouched_for():
    class Own(collectors.Collector):
        def fetch(self, smc):
            return smc.W @ smc.X

    fk = pb.Lookahead(AR(), Y)
    with pytest.warns(pb.SmoothingWarning, match="Own will see"):
        run(fk, collect=[Own()])
    with pytest.raises(ValueError, match="ParisHybrid"):
        run(fk, collect=[collectors.Paris()])
    with pytest.raises(ValueError, match="keep arriving"):
        fk.data = LONG


def test_deterministic_components_warn_only_of_real_degeneracy():
    y = simulate(TRACK, 150)
    mean, sd, _ = exact.kalman_smoother(y, *TRACK.matrices())
    fk, collect = pb.Lookahead(TRACK, y), [pb.IMHP(add_func=state)]
    pf = run(fk, 1000, pb.SMC, collect=collect)
    for smoother in pb.smooth, pb.ffbs_direct, pb.marginals:
        assert np.abs((smoother(pf).means() - mean) / sd).max() < 0.2
    np.testing.assert_allclose(pf.summaries.imhp[-1], mean.sum(axis=0), atol=2)
    with pytest.warns(pb.SmoothingWarning, match="degenerated"):
        pf = run(fk, 100, resampling="multinomial", ESSrmin=2, collect=collect)
    with pytest.warns(pb.SmoothingWarning, match="degenerated"):
        pb.smooth(pf)


@pytest.mark.parametrize("units", [(1e-6, 1e-6), (1e6, 1e6), (1e6, 1e-6), (1e-6, 1e6)])
def test_units_do_not_matter(units):
    class Counts(Linear):
        def PY(self, t, xp, x):
            return dists.Poisson(np.exp(x @ np.array(self.G)))

    def smooth(a, b):
        F = [[1, a / b], [0, 0.9]]
        model = Counts(F=F, sd=[0, 0.02 * b], G=[1 / a, 0], sd0=[a, 0.1 * b])
        paths = pb.smooth_series(model, np.repeat([2, 20], 25), 300, rng=1)
        return np.append(paths.means() / [a, b], paths.loglik)

    np.testing.assert_allclose(smooth(*units), smooth(1.0, 1.0), atol=1e-5)


@pytest.mark.parametrize(
    ("law", "name"),
    [
        (lambda xp: unsteerable(dists.Normal(xp)), "Wrapped"),
        (lambda xp: dists.IndepProd(dists.Normal(xp), dists.Geometric()), "Geometric"),
        (
            lambda xp: type("Own", (dists.Normal,), {"rvs": lambda s, size: xp})(xp),
            "Own",
        ),
    ],
)
def test_a_transition_that_cannot_be_steered(law, name):
    with pytest.raises(TypeError, match=f"{name} law.*pb.Bootstrap"):
        pb.Lookahead(Moves(law=law), Y)


@poor_on_purpose
def test_it_backs_off_where_it_would_lose_modes():
    squared = AR(rho=0.9, PY=lambda t, xp, x: dists.Normal(x**2, 0.5))
    mirrored = LocalLevel(sigma0=5.0, PY=lambda t, xp, x: dists.Normal(abs(x)))
    for model, y in (ssms.Gordon_etal(), None), (squared, None), (mirrored, LONG + 5):
        y = simulate(model, 60) if y is None else y
        fk = pb.Lookahead(model, y)
        assert not fk.steered and fk.reason
        plain = outcome(pb.Bootstrap(model, y), pb.SMC)
        assert_same_filter(outcome(fk, pb.SMC), plain)


def test_a_model_that_is_undefined_near_its_particles():
    model = AR(PY=lambda t, xp, x: dists.Normal(np.log(x + 1.5), 0.3))
    with np.errstate(all="ignore"):
        y = np.array([0.0, -1.5, -2.0, 0.5, 0.0, -1.0])
        fk, grid = pb.Lookahead(model, y), np.linspace(-1.499, 6, 1500)
        ratios = [np.exp(run(fk, 500).logLt) for _ in range(30)]
    assert fk.steered
    assert_agrees(
        ratios / np.exp(exact.grid_smoother(model, y, grid)[1]), 1, within=0.2
    )


def test_too_many_dimensions():
    model = pb.models.Guarniero(dim=60, alpha=0.2)
    with pytest.warns(pb.SmoothingWarning, match="not steered"):
        assert not pb.Lookahead(model, simulate(model, 3)).steered


def test_scales_of_zero_and_below():
    model = Moves(law=lambda xp: dists.Normal(xp / 2, np.maximum(xp, 0)))
    fk = misled(model, Y, AR(), Y)
    assert_same_filter(outcome(fk, pb.SMC), outcome(fk, particles.SMC))
    plain = run(pb.Bootstrap(model, Y), 10**5, pb.SMC).logLt
    assert run(fk, 10**5, pb.SMC).logLt == pytest.approx(plain, abs=0.05)
    with pytest.raises(ValueError, match="scale < 0"):
        pb.Lookahead(AR(sigma=-1.0), Y)
