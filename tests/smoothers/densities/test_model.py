"""The backward weights that each kind of model and filter implies."""

from functools import partial

import numpy as np
import particles
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import stats

import particles_backward as pb
from tests.tools import (
    SAMPLERS,
    assert_smooths,
    bootstrap,
    moment_terms,
    run,
    simulate,
)
from tests.zoo import AR, GenericAR, Lagged, Moves, OwnNormal, Y

PAIRS = [(pb.ffbs_mcmc, pb.IMHP), (pb.ffbs_hybrid, pb.ParisHybrid)]


@pytest.mark.parametrize(
    "fk_class", [ssms.Bootstrap, ssms.GuidedPF, ssms.AuxiliaryPF, pb.GuidedPF]
)
def test_observations_that_depend_on_the_previous_state(fk_class):
    make = partial(run, fk_class(ssm=Lagged(), data=Y), 2000)
    assert_smooths(make, Lagged().posterior(Y), pb.ffbs_mcmc, pb.IMHP)


@pytest.mark.parametrize(
    ("sampler", "collector"),
    [(pb.ffbs_direct, pb.ForwardAdditive), (pb.ffbs_indexed, pb.ParisHybrid)],
)
def test_exact_kernels_see_the_previous_state_too(sampler, collector):
    make = partial(bootstrap, Lagged(), Y, 500)
    assert_smooths(make, Lagged().posterior(Y), sampler, collector)


def test_rejection_has_no_bound_at_just_those_times():
    pf = bootstrap(Lagged(), Y)
    assert list(pb.ffbs_hybrid(pf).diagnostics.fallback_rate == 1) == [0, 1] * 3
    with pytest.raises(ValueError, match=r"t=5.*previous state"):
        pb.ffbs_reject(pf)


def test_leverage_enters_the_weights():
    model = ssms.StochVolLeverage(phi=-0.8)
    y = simulate(model, 2)
    hist = bootstrap(model, y, 50).hist
    xp, x = hist.X[0][None], hist.X[1][:, None]
    B = hist.wgts[0].W * model.PX(1, xp).pdf(x) * model.PY(1, xp, x).pdf(y[1])
    expected = hist.wgts[1].W @ (B / B.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(pb.marginals(hist).W[0], expected)


@pytest.mark.parametrize("base", [ssms.Bootstrap, ssms.GuidedPF])
def test_a_potential_of_ones_own_that_uses_the_previous_state(base):
    class Own(base):
        def logG(self, t, xp, x):
            lagged, plain = (m.PY(t, xp, x).logpdf(Y[t]) for m in (Lagged(), AR()))
            return super().logG(t, xp, x) + lagged - plain

    make = partial(run, Own(ssm=AR(), data=Y), 2000)
    assert_smooths(make, Lagged().posterior(Y), pb.ffbs_mcmc, pb.IMHP)


@pytest.mark.parametrize(("sampler", "collector"), PAIRS)
def test_a_feynman_kac_class_with_no_ssm(sampler, collector):
    class Bare(particles.FeynmanKac):
        def M0(self, N):
            return np.random.randn(N)

        def M(self, t, xp):
            return 0.8 * xp + 0.7 * np.random.randn(len(xp))

        def logG(self, t, xp, x):
            return stats.norm.logpdf(Y[t], x, 0.8)

        def logpt(self, t, xp, x):
            return -0.5 * ((x - 0.8 * xp) / 0.7) ** 2

        def upper_bound_trans(self, t):
            return 0.0

    make = partial(run, Bare(T=len(Y)), 1000)
    assert_smooths(make, AR().posterior(Y), sampler, collector)


def test_overrides_are_not_bypassed():
    class Narrow(dists.Normal):
        def logpdf(self, x):
            return stats.norm.logpdf(x, self.loc, 0.3)

    class OwnLogpt(ssms.Bootstrap):
        def logpt(self, t, xp, x):
            return stats.norm.logpdf(x, 0.8 * xp, 0.3)

    hist = bootstrap(AR(), Y).hist
    hist.fk = ssms.Bootstrap(ssm=AR(sigma=0.3), data=Y)
    expected = pb.marginals(hist).W
    patched = ssms.Bootstrap(ssm=AR(), data=Y)
    patched.logpt = OwnLogpt(AR(), Y).logpt
    subclass = Moves(law=lambda xp: Narrow(0.8 * xp, 0.7))
    for hist.fk in OwnLogpt(AR(), Y), patched, ssms.Bootstrap(subclass, Y):
        np.testing.assert_allclose(pb.marginals(hist).W, expected, atol=1e-14)


def test_compiled_and_generic_paths_agree():
    results = []
    for model in AR(), GenericAR():
        np.random.seed(2)
        kinds = (pb.IMHP, pb.ForwardAdditive)
        pf = bootstrap(model, Y, collect=[k(add_func=moment_terms) for k in kinds])
        online = (pf.summaries.imhp, pf.summaries.forward_additive)
        results.append((*online, pb.ffbs_mcmc(pf, nsteps=2), pb.ffbs_direct(pf)))
    for compiled, generic in zip(*results):
        np.testing.assert_allclose(compiled, generic, atol=1e-11)


def sizes_of_calls(sampler, family, N, M):
    sizes = []
    model = Moves(law=lambda xp: sizes.append(len(xp)) or family(0.8 * xp))
    pf = bootstrap(model, Y, N)
    sizes.clear()
    sampler(pf, M)
    return sizes


def test_few_paths_evaluate_few_pairs():
    assert max(sizes_of_calls(pb.ffbs_mcmc, dists.Normal, 5000, 10)) == 20


def test_the_direct_kernel_works_in_blocks():
    assert 1000 < max(sizes_of_calls(pb.ffbs_direct, OwnNormal, 1000, 1000)) < 20_000


def test_reading_ahead_changes_nothing():
    class ReadsTime(AR):
        def PX(self, t, xp):
            return dists.Normal(0.8 * xp + 0 * t, 0.5 + np.abs(xp) / 4)

    steady = Moves(law=lambda xp: ReadsTime().PX(0, xp))
    hist = bootstrap(steady, np.tile(Y, 4), 2000).hist
    expected = pb.ffbs_mcmc(hist, rng=1)
    hist.fk = ssms.Bootstrap(ssm=ReadsTime(), data=hist.fk.data)
    np.testing.assert_array_equal(pb.ffbs_mcmc(hist, rng=1), expected)


@pytest.mark.parametrize("sampler", SAMPLERS[1:])
@pytest.mark.parametrize(
    ("law", "says"),
    [
        (lambda xp: dists.Normal(np.where(xp > 0, np.nan, xp)), "NaN"),
        (lambda xp: dists.Normal(xp, -1.0), "NaN"),
        (lambda xp: OwnNormal(np.where(xp > 0, np.nan, xp)), "NaN"),
        (lambda xp: OwnNormal(xp[:, None]), "shape"),
    ],
)
def test_a_faulty_density_is_an_error(sampler, law, says):
    hist = bootstrap(AR(), Y, 50).hist
    hist.fk = ssms.Bootstrap(Moves(law=law, upper_bound_log_pt=lambda t: 0.0), Y)
    with pytest.raises(ValueError, match=f"t=5.*{says}"):
        sampler(hist)


@pytest.mark.parametrize("sampler", [pb.ffbs_mcmc, pb.ffbs_direct])
def test_a_density_that_contradicts_the_sampler(sampler):
    hist = bootstrap(AR(), Y, 50).hist
    hist.fk = ssms.Bootstrap(Moves(law=lambda xp: dists.Uniform(xp + 50, xp + 51)), Y)
    with pytest.raises(ValueError, match=r"t=5.*zero"):
        sampler(hist)
