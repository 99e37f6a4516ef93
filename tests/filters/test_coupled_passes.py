import pickle
import sys
from functools import partial

import numba
import numpy as np
import particles
import pytest
from particles import distributions as dists

import particles_backward as pb
from particles_backward.base import compiling
from particles_backward.base.arrays import coordinates
from particles_backward.filters import runner
from particles_backward.tracing import templates
from tests.models.test_diffusion import Y2
from tests.models.test_simulator import MODELS
from tests.simulators import HERD, Herd, simulator
from tests.tools import assert_agrees, run, warned
from tests.zoo import AR, OU, Y

SCHEMES = pytest.mark.parametrize("scheme", ["itrc", "itr"])


class LaggedOU(OU):
    def PY(self, t, xp, x):
        return dists.Normal(x - 1.2 * xp if t else x)


class Wide(OU):
    def PX0(self):
        return dists.MvNormal(cov=np.eye(9))

    def PY(self, t, xp, x):
        return dists.Normal(x[:, 0])


class Plane(OU):
    def PX0(self):
        return dists.MvNormal(cov=np.eye(2))

    def PY(self, t, xp, x):
        return dists.MvNormal(loc=x, cov=np.eye(2))

    def diffusion(self, t, x):
        return self.sigma * (1 + np.cos(x) / 4)[:, :, None]


class Whole(OU):
    """Its states become floats at the first move."""

    def PX0(self):
        return dists.Poisson(1.0)


class Floored(OU):
    def advance(self, t, x, h, rng):
        return np.maximum(super().advance(t, x, h, rng), 0.0)


ALL = {
    **MODELS,
    "lagged": LaggedOU(nsteps=3),
    "wide": Wide(nsteps=2),
    "whole at first": Whole(nsteps=2),
    "own step": Floored(nsteps=2),
    "full matrix": Plane(sigma=np.array([[0.3, 0.8], [0.7, -0.2]]), nsteps=3),
}
singular_on_purpose = pytest.mark.filterwarnings("ignore:.*is singular")


def start(model, y, scheme, N=301, **options):
    np.random.seed(4)
    options = {"store_history": True, **options}
    return pb.CoupledSMC(pb.Bootstrap(model, y), N, scheme, **options)


def compiled(*args, **options):
    pf = start(*args, **options)
    pf.run_quietly()  # the smallest collapse
    assert pf.obstacle is None
    return pf


def stepwise(*args, **options):
    pf = start(*args, **options)
    for _ in pf:
        pass
    return pf


def contents(pf):
    """Return all that a filter leaves, as arrays."""
    found = [pf.summaries.logLts, pf.summaries.rs_flags, pf.A, pf.W]
    found += [coordinates(pf.X), coordinates(pf.Xp), *(pf.partners or ())]
    if pf.hist is not None:
        assert len(pf.hist.partners) == len(pf.hist.X)
        found += map(coordinates, pf.hist.X)
        found += [A for A in pf.hist.A if A is not None]
        found += [w.lw for w in pf.hist.wgts]
        found += [part for each in pf.hist.partners for part in each or ()]
    return found


def made_by_calls(pf):
    """Return the times that no pass made: it leaves views of its blocks."""
    return [t for t, w in enumerate(pf.hist.wgts) if t and w.lw.flags.owndata]


def assert_same(one, other, tolerance=1e-7):
    assert one.X.dtype == other.X.dtype
    for a, b in zip(contents(one), contents(other), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance / 100)


@SCHEMES
@singular_on_purpose
@pytest.mark.parametrize("name", ALL)
def test_the_pass_repeats_the_calls(name, scheme):
    job = ALL[name], ALL[name].simulate(8)[1], scheme
    pf = compiled(*job)
    assert_same(pf, stepwise(*job))
    assert made_by_calls(pf) == ([1] if name in ("integral", "whole at first") else [])


def test_both_classes_of_filter_run_a_coupled_bootstrap_alike():
    def seeded(smc):
        np.random.seed(4)
        return run(pb.CoupledBootstrap(OU(), Y), smc=smc)

    ours, stock = seeded(pb.SMC), seeded(particles.SMC)
    assert ours.obstacle is None
    np.testing.assert_allclose(ours.hist.X, stock.hist.X, atol=1e-9)


@SCHEMES
@pytest.mark.parametrize(
    "options",
    [
        *({"store_history": kept} for kept in (False, 3)),
        *({"ESSrmin": level} for level in (0.0, 1.0)),
        *({"N": N} for N in (1, 2, 3)),
        {"resampling": "multinomial"},
    ],
    ids=str,
)
def test_options(scheme, options):
    job = LaggedOU(nsteps=2), np.tile(Y, 2), scheme
    assert_same(compiled(*job, **options), stepwise(*job, **options))


@SCHEMES
@pytest.mark.parametrize("name", ["counts", "predators"])
def test_neither_blocks_nor_threads_change_a_bit(name, scheme, monkeypatch):
    job = ALL[name], ALL[name].simulate(8)[1], scheme, 1100
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    expected = compiled(*job)
    monkeypatch.setattr(runner, "_LARGE", 1)
    assert_same(compiled(*job), expected, 0)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
    monkeypatch.setattr(compiling, "_MIN_SLICE_NS", 1)
    assert_same(compiled(*job), expected, 0)


@SCHEMES
@pytest.mark.parametrize("case", ["diffusion", "counts"])
def test_it_smooths_to_the_exact_answer(case, scheme):
    model, y = (OU(nsteps=3), Y) if case == "diffusion" else (Herd(), HERD)
    mean, _, loglik = model.posterior(y)
    make = partial(run, pb.Bootstrap(model, y), 3000, pb.CoupledSMC, scheme=scheme)
    runs = [make() for _ in range(20)]
    assert all(pf.obstacle is None for pf in runs)
    means = [pb.marginals(pf).means() for pf in runs]
    assert_agrees(means, mean, within=0.1 if case == "diffusion" else 0.3)
    assert_agrees([np.exp(pf.logLt - loglik) for pf in runs], 1.0, within=0.2)


def python_calls(model, T, scheme):
    """Count the calls of Python functions in a run that traces anew."""
    pf = start(model, np.zeros((T, *model.simulate(1)[1][0].shape[1:])), scheme, 20)
    calls = []
    templates.forget()
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(None))
    try:
        pf.run_quietly()
    finally:
        sys.setprofile(None)
    return len(calls)


@SCHEMES
@pytest.mark.parametrize("model", [OU(), Herd()], ids=type)
def test_no_python_in_a_step(model, scheme):
    python_calls(model, 20, scheme)  # it may compile
    # After a block, each of its `Partners` takes a call to wrap.
    allowed = 1000 * (scheme == "itr") + 500
    assert python_calls(model, 1020, scheme) < python_calls(model, 20, scheme) + allowed


@SCHEMES
def test_singular_noise_warns_once_and_stays_compiled(scheme):
    model, runs = Plane(sigma=np.array([[0.6, 0.3], [0.4, 0.2]])), []
    (told,) = warned(lambda: runs.append(compiled(model, Y2, scheme)))
    assert "At t=1 the diffusion matrix is singular" in told
    assert made_by_calls(runs[0]) == [1]


@SCHEMES
def test_the_real_code_makes_only_the_steps_that_lose_a_path(scheme):
    class Fenced(OU):
        def admissible(self, x):
            return x < 2.6

    job = Fenced(nsteps=2), np.zeros(60), scheme
    pf = compiled(*job, ESSrmin=1.0)
    lost = np.isnan(pf.hist.X).any(axis=1)
    assert 2 < lost[1:].sum() < 30
    assert_same(pf, stepwise(*job, ESSrmin=1.0))
    assert all(lost[t - 1] or lost[t] for t in made_by_calls(pf))


@SCHEMES
def test_an_error_is_raised_by_the_real_code(scheme):
    def advance(t, x, h, rng):
        return x - 2 + 0 * rng.binomial(x, 0.5)

    pf = start(simulator(advance, dists.Dirac(21), nsteps=2), np.zeros(10), scheme)
    with pytest.raises(ValueError, match=r"t=6.*rng.binomial"):
        pf.run()
    assert pf.t == len(pf.hist.partners) == 6


@SCHEMES
def test_a_filter_pickled_half_way_runs_on(scheme):
    y = np.tile(Y2, (3, 1))
    model = ALL["full matrix"]
    pf = pickle.loads(pickle.dumps(compiled(model, y[:9], scheme)))
    pf.fk.data = y
    pf.run()
    assert pf.obstacle is None
    assert_same(pf, compiled(model, y, scheme), 1e-12)


class Watcher(particles.collectors.Collector):
    """Notes the partners of each step, from blocks if it `takes_blocks`."""

    signature, runs_in_blocks = {"takes_blocks": True}, True

    def fetch(self, smc):
        return smc.partners and np.stack(smc.partners)

    def for_blocks(self, smc, times, X):
        def absorb(block, figures):
            rows = np.stack([block.partners, block.shares], axis=1)
            return partial(self.summary.extend, rows) if self.takes_blocks else None

        return absorb


@pytest.mark.parametrize("takes_blocks", [True, False])
def test_collectors_see_the_partners(takes_blocks):
    job = LaggedOU(nsteps=2), Y, "itr"
    collect = [Watcher(takes_blocks=takes_blocks)]
    pf, expected = compiled(*job, collect=collect), stepwise(*job)
    assert_same(pf, expected)
    np.testing.assert_allclose(pf.summaries.watcher[1:], expected.hist.partners[1:])


def test_other_couplings_go_step_by_step_and_say_why():
    class Still(OU):
        def coupled_transition(self, t, xp_a, xp_b):
            return xp_a, xp_b

    class OwnLaw(Still):
        def PX(self, t, xp):
            return dists.Dirac(xp)

    still = partial(Still.coupled_transition, None)
    for model, why in [
        (Still(), "own coupled_transition of Still"),
        (OU(coupled_transition=still), "own coupled_transition of OU"),
        (OwnLaw(), "own PX"),
    ]:
        pf = run(pb.CoupledBootstrap(model, Y), smc=pb.SMC)
        assert why in pf.obstacle and np.array_equal(pf.X, pf.Xp)
    assert "maximal" in run(pb.CoupledBootstrap(AR(), Y), smc=pb.SMC).obstacle
    with pytest.raises(TypeError, match="overrides PX"):
        run(pb.CoupledBootstrap(OU(PX=lambda t, xp: dists.Dirac(xp)), Y), smc=pb.SMC)


def test_a_conditional_filter_keeps_its_path():
    pf = pb.CSMC(pb.CoupledBootstrap(OU(), Y), 20, xstar=Y)
    pf.run()
    assert "conditional" in pf.obstacle
    np.testing.assert_array_equal(np.array(pf.hist.X)[:, 0], Y)
