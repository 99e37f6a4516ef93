"""A result depends on neither the route, the size of a block, nor the threads."""

import signal
import sys
from functools import partial

import numba
import numpy as np
import particles
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy.special import softmax

import particles_backward as pb
from particles_backward.base import compiling
from particles_backward.filters import runner
from particles_backward.smoothers.densities.routes import Routes
from particles_backward.smoothers.modes import carrier, history
from tests.tools import (
    COLLECTORS,
    SAMPLERS,
    assert_agrees,
    exact_sums,
    moment_terms,
    one_step,
    poor_on_purpose,
    product,
    run,
    simulate,
    state,
)
from tests.tracing.test_routes import MODELS
from tests.zoo import AR, GenericAR, Moves, Y

pytestmark = poor_on_purpose

METHODS = ("genealogy", "mcmc", "direct", "reject", "hybrid", "indexed")


def untraceable(t, xp, x):
    return np.asarray(product(t, xp, x))


def offline_results(pf, methods=METHODS):
    found = []
    for method in methods:
        paths = getattr(pb, f"ffbs_{method}")(pf, 70, rng=1)
        weights = pb.marginals(pf, method, rng=1)
        found += [paths.indices, weights.W]
        found += [each.diagnostics.to_pandas() for each in (paths, weights)]
    return found, paths.diagnostics.route


def online_results(fk, smc, func, **options):
    np.random.seed(1)
    collect = [kind(add_func=func, rng=2) for kind in COLLECTORS]
    pf = run(fk, 60, smc, collect=collect, **options)
    found = [getattr(pf.summaries, each.summary_name) for each in collect]
    return pf, found + [each.diagnostics.to_pandas() for each in found]


def assert_all_close(first, second, rtol=0.0):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a, b, rtol, rtol)


@pytest.mark.parametrize("name", MODELS)
def test_every_kernel_is_the_same_traced_and_called(name, monkeypatch):
    model, methods = MODELS[name], [each for each in METHODS if each != "reject"]
    pf = run(pb.Bootstrap(model, simulate(model, 8)), 90, pb.SMC)
    traced, route = offline_results(pf, methods)
    # Its bound holds only at the times at which PY ignores xp.
    assert route == ("called" if name == "Lagged" else "traced")
    monkeypatch.setattr(Routes, "trace", lambda *args: None)
    called, route = offline_results(pf, methods)
    assert route == "called"
    assert_all_close(traced, called, 1e-8)


@pytest.mark.parametrize("func", [state, moment_terms, untraceable])
@pytest.mark.parametrize("kept", [False, 3, True])
@pytest.mark.parametrize("fk_class", [pb.Bootstrap, pb.Lookahead])
def test_all_collectors_at_once_are_as_in_the_stock_filter(fk_class, kept, func):
    fk = fk_class(ssms.StochVol(sigma=0.4), simulate(ssms.StochVol(), 25))
    pf, ours = online_results(fk, pb.SMC, func, store_history=kept)
    assert pf.obstacle is None and ours[1].diagnostics.route == "traced"
    assert ("add_func" in (ours[1].diagnostics.obstacle or "")) == (func is untraceable)
    _, stock = online_results(fk, particles.SMC, func, store_history=kept)
    assert_all_close(ours, stock, 1e-8)


@pytest.mark.parametrize("model", [AR(), GenericAR()], ids=["traced", "opaque"])
@pytest.mark.parametrize("change", ["blocks", "threads"])
def test_blocks_and_threads_change_nothing(model, change, monkeypatch):
    fk = pb.Bootstrap(model, simulate(model, 12))

    def results():
        pf, online = online_results(fk, pb.SMC, moment_terms)
        alone = online_results(fk, pb.SMC, state)[1]
        return online + alone + offline_results(pf)[0]

    usual = results()
    if change == "blocks":
        for module, name in (
            (runner, "_LARGE"),
            (history, "_STACKED"),
            (history, "_IN_PLACE"),
            (carrier, "_TERMS"),
        ):
            monkeypatch.setattr(module, name, 400)
    else:
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 3)
        monkeypatch.setattr(compiling, "_MIN_SLICE_NS", 1)
    assert_all_close(usual, results())


def count_calls(job):
    job()  # to trace and compile it
    calls = []
    sys.setprofile(lambda frame, event, arg: calls.append(event == "call"))
    try:
        job()
    finally:
        sys.setprofile(None)
    return sum(calls)


@pytest.mark.parametrize(("method", "collector"), [*zip(METHODS, COLLECTORS)])
def test_no_python_in_a_step(method, collector):
    def calls(T):
        fk = pb.Bootstrap(AR(), simulate(AR(), T))
        job = partial(run, fk, 20, pb.SMC, ESSrmin=1)  # or rejection may not end
        pf, collect = job(), [collector(add_func=product)]
        online = count_calls(lambda: job(collect=collect))
        return np.array([online, count_calls(lambda: offline_results(pf, [method]))])

    # One call a step would add a thousand.
    assert np.all(calls(1200) - calls(200) < 500)


@pytest.mark.parametrize("collector", COLLECTORS)
def test_collectors_of_a_lookahead_filter_agree_with_kalman(collector):
    fk, sums = pb.Lookahead(AR(), Y), []
    for _ in range(24):
        collect = [collector(add_func=moment_terms, name="sums")]
        sums.append(run(fk, 300, pb.SMC, collect=collect).summaries.sums[-1])
    assert_agrees(sums, exact_sums(*AR().posterior(Y)[:2]), within=0.5)


def change_a_number(pf):
    pf.fk.ssm.rho = -0.5


def change_the_model(pf):
    pf.fk.ssm = AR(rho=0.1, sigma=2.0)


def change_the_family(pf):
    pf.fk.ssm.PX = lambda t, xp: dists.Student(3, xp, 1 + abs(xp))


def let_the_data_see_the_past(pf):
    pf.fk.ssm.PY = lambda t, xp, x: dists.Normal(x - xp)


def change_the_data(pf):
    pf.fk.data = pf.fk.data + 2.0 * (np.arange(pf.fk.T) >= pf.t)


def edit_the_data(pf):
    pf.fk.data[pf.t] = 3.0


def change_N(pf):
    pf.N, pf.ESSrmin = 55, np.inf


@pytest.mark.parametrize(
    "change",
    [
        *(change_a_number, change_the_model, change_the_family, change_N),
        *(let_the_data_see_the_past, change_the_data, edit_the_data),
    ],
)
@pytest.mark.parametrize("fk_class", [ssms.Bootstrap, pb.Bootstrap])
def test_a_collector_follows_a_change_between_two_steps(fk_class, change):
    fk, collect = fk_class(AR(), Y.copy()), [pb.ForwardAdditive(add_func=product)]
    pf = particles.SMC(fk=fk, N=40, collect=collect)
    S, step, past = np.zeros(40), pf.__next__, None

    def checked_step():
        nonlocal S, past
        step()
        if past:
            t, (Xp, lw), model, x = pf.t - 1, past, fk.ssm, pf.X[:, None]
            logs = model.PX(t, Xp).logpdf(x) + model.PY(t, Xp, x).logpdf(fk.data[t])
            S = (softmax(lw + logs, axis=1) * (S + Xp * x)).sum(axis=1)
            assert pf.summaries.forward_additive[-1] == pytest.approx(pf.W @ S, 1e-9)
        past = pf.X, pf.wgts.lw

    for _ in range(3):
        checked_step()
    if change in (change_the_data, edit_the_data):
        let_the_data_see_the_past(pf)
        checked_step()
    change(pf)
    while pf.t < len(Y):
        checked_step()


def test_ctrl_c_stops_a_compiled_step():
    # This step would take a billion trials, which is several seconds.
    model = Moves(law=lambda xp: dists.Normal(xp, 0.01))
    hist = one_step(model, np.zeros(2), [0, 0], np.ones(2), np.arange(2))
    with pytest.raises(Exception, match="trials"):
        pb.ffbs_reject(hist, max_trials=5)  # to compile it
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    try:
        with pytest.raises(KeyboardInterrupt):
            pb.ffbs_reject(hist, max_trials=10**15)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("A", [[0, 2], [-1, 0]])
def test_ancestors_that_are_no_particles(sampler, A):
    hist = one_step(AR(), np.zeros(2), [0, 0], np.ones(2), np.array(A))
    with pytest.raises(ValueError, match="ancestors are not"):
        sampler(hist)
