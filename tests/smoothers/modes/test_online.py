import pickle
import tracemalloc

import numpy as np
import particles
import pytest
from particles import collectors
from particles import state_space_models as ssms

import particles_backward as pb
from tests.tools import (
    COLLECTORS,
    SEED,
    bootstrap,
    poor_on_purpose,
    product,
    run,
    state,
)
from tests.zoo import AR, OU, Y


def start(*collect, model=None, y=Y):
    fk = pb.Bootstrap(ssm=model or AR(), data=y)
    return particles.SMC(fk=fk, N=200, collect=collect, store_history=True)


def test_summary_names():
    summaries = bootstrap(
        AR(), Y, collect=[k(add_func=state) for k in COLLECTORS]
    ).summaries
    rejection = ("paris_reject", "paris_hybrid", "paris_indexed")
    for name in "genealogy", "imhp", "forward_additive", *rejection:
        summary = getattr(summaries, name)
        assert len(summary) == len(summary.diagnostics.move_rate) == len(Y)
        assert summary[0] == summaries.imhp[0] and isinstance(summary[-1], float)


@pytest.mark.parametrize("func", [state, product])
def test_deterministic_collectors_match_those_of_particles(func):
    stock = [collectors.Online_smooth_ON2(), collectors.Online_smooth_naive()]
    collect = [*stock, pb.ForwardAdditive(), pb.Genealogy()]
    model = AR(add_func=lambda t, xp, x: func(t, xp, x + (0 * xp if t else 0)))
    found = bootstrap(model, Y, 60, collect=collect).summaries
    np.testing.assert_allclose(found.forward_additive, found.online_smooth_ON2)
    np.testing.assert_allclose(found.genealogy, found.online_smooth_naive)


@pytest.mark.parametrize("nsteps", [1, 3])
def test_the_mcmc_estimate_averages_its_chain(nsteps):
    # The density is flat, so every proposal is accepted. Each state copies its
    # ancestor's sign, which only the start of the chain agrees with.
    class Signs(particles.FeynmanKac):
        def M0(self, N):
            return np.resize([1.0, -1.0], N)

        def M(self, t, xp):
            return xp.copy()

        def logG(self, t, xp, x):
            return np.zeros(len(x))

        logpt = logG

    pf = run(Signs(T=2), 10**5, collect=[pb.IMHP(add_func=product, nsteps=nsteps)])
    assert pf.summaries.imhp[1] == pytest.approx(1 / (nsteps + 1), abs=0.008)


@pytest.mark.parametrize("collector", COLLECTORS)
def test_values_of_any_shape_and_type(collector):
    funcs = {
        "same": state,
        "flags": lambda t, xp, x: x > -100,
        "small": lambda t, xp, x: np.full(len(x), 100, np.int8),
        "matrix": lambda t, xp, x: x[:, None, None] * np.ones((2, 3)),
    }
    collect = [collector(add_func=f, name=name, rng=4) for name, f in funcs.items()]
    found = bootstrap(AR(), Y, collect=collect).summaries
    np.testing.assert_allclose(found.flags, np.arange(1, 7))
    np.testing.assert_allclose(found.small, 100 * np.arange(1, 7))
    np.testing.assert_allclose(found.matrix[-1], np.full((2, 3), found.same[-1]))


@pytest.mark.parametrize("collector", COLLECTORS)
def test_with_rng_the_filter_is_untouched_even_by_a_careless_add_func(collector):
    def careless(t, xp, x):
        x += 1
        if t:
            xp *= 0
        return x

    expected = bootstrap(AR(), Y).hist.X
    np.random.seed(SEED)
    collect = [collector(add_func=careless, name="a", rng=2)]
    collect.append(collector(add_func=lambda t, xp, x: x + 1, name="b", rng=2))
    pf = bootstrap(AR(), Y, collect=collect)
    np.testing.assert_array_equal(pf.hist.X, expected)
    np.testing.assert_allclose(pf.summaries.a, pf.summaries.b)


@pytest.mark.parametrize("collector", COLLECTORS)
def test_steps_pickling_and_the_global_seed(collector):
    template = collector(add_func=product, name="sums")
    whole = start(template)
    whole.run()
    np.random.seed(SEED)
    pf = start(template)
    for t in range(3):
        next(pf)
        assert pf.summaries.sums == whole.summaries.sums[: t + 1]
    pf = pickle.loads(pickle.dumps(pf))
    pf.run()
    assert pf.summaries.sums == whole.summaries.sums
    assert repr(pf.summaries.sums.diagnostics) == repr(whole.summaries.sums.diagnostics)


@pytest.mark.parametrize("scheme", ["itrc", "itr"])
def test_a_coupled_filter_pickled_half_way(scheme):
    collect = [getattr(pb, scheme.upper())(add_func=state, name="sums")]
    fk = pb.Bootstrap(ssm=OU(), data=Y)
    whole = pb.CoupledSMC(fk, 100, scheme, collect=collect, store_history=True)
    next(whole), next(whole)
    pf = pickle.loads(pickle.dumps(whole))
    for each in whole, pf:
        np.random.seed(2)
        each.run()
    assert pf.summaries.sums == whole.summaries.sums
    np.testing.assert_array_equal(pb.smooth(pf, rng=1), pb.smooth(whole, rng=1))


@pytest.mark.slow
def test_multismc_gives_the_same_in_one_process_and_two():
    def estimates(nprocs):
        np.random.seed(3)
        collect = [pb.IMHP(add_func=state), pb.ITRC(add_func=state)]
        fk = pb.CoupledBootstrap(ssm=AR(), data=Y)
        runs = particles.multiSMC(fk=fk, N=200, nruns=3, nprocs=nprocs, collect=collect)
        return [
            (r["output"].summaries.imhp[-1], r["output"].summaries.itrc[-1])
            for r in runs
        ]

    serial = estimates(1)
    assert len(set(serial)) == 3 and estimates(2) == serial


def test_working_memory_does_not_grow_with_time():
    fk = pb.Bootstrap(ssm=AR(), data=np.tile(Y, 100))
    pf = particles.SMC(fk=fk, N=2000, collect=[pb.IMHP(add_func=product)])
    next(pf), next(pf)
    tracemalloc.start()
    pf.run()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 40 * pf.X.nbytes


@poor_on_purpose
@pytest.mark.parametrize("collector", COLLECTORS)
def test_one_time_and_one_particle(collector):
    collect = [collector(add_func=state, name="sums")]
    pf = bootstrap(AR(), Y[:1], collect=collect)
    assert pf.summaries.sums == [pytest.approx(pf.W @ pf.X)]
    pf = bootstrap(AR(), Y, 1, collect=collect)
    np.testing.assert_allclose(pf.summaries.sums, np.cumsum(pf.hist.X))


@pytest.mark.parametrize(
    ("func", "says"),
    [
        (None, "no additive function"),
        (lambda t, xp, x: 1.0, "t=0.*vectorised"),
        (lambda t, xp, x: x[0], "t=0.*vectorised"),
        (lambda t, xp, x: float(x), "t=0.*one particle a row"),
        (lambda t, xp, x: x * xp, "t=0.*xp is None"),
        (lambda t, xp, x: x[:, None] if t == 2 else x, "t=2.*one shape"),
        (lambda t, xp, x: x * (np.nan if t == 3 else 1), "t=3.*NaN"),
    ],
)
def test_a_faulty_add_func(func, says):
    with pytest.raises(ValueError, match=says):
        start(pb.IMHP(add_func=func)).run()


@pytest.mark.parametrize("smc", [particles.SMC, pb.SMC])
@pytest.mark.parametrize("func", [state, product])
@pytest.mark.parametrize("collector", COLLECTORS)
def test_forgetting_weighs_each_term_by_its_age(collector, func, smc):
    def swollen(t, xp, x):
        return func(t, xp, x) / 0.7**t

    fading = collector(add_func=func, forget=0.7, name="fading", rng=1)
    both = [fading, collector(add_func=swollen, name="whole", rng=1)]
    found = run(pb.Bootstrap(AR(), Y), 100, smc, collect=both).summaries
    assert found.fading == pytest.approx(found.whole * 0.7 ** np.arange(len(Y)))


@pytest.mark.parametrize("forget", [-0.1, 100, np.nan, "0.9", True])
def test_a_bad_forget(forget):
    with pytest.raises(ValueError, match="forget must be a number from 0 to 1"):
        pb.IMHP(forget=forget)


def test_two_collectors_of_one_name():
    with pytest.raises(ValueError, match="name="):
        start(pb.IMHP(add_func=state), pb.IMHP(add_func=product)).run()
    with pytest.raises(ValueError, match="name="):
        start(pb.IMHP(add_func=state, name="logLts")).run()


@pytest.mark.parametrize("value", [0, -1, 1.5, np.nan, "2", True])
def test_bad_counts(value):
    for kind, name in (
        (pb.IMHP, "nsteps"),
        (pb.ParisIndexed, "Nparis"),
        (pb.ParisReject, "max_trials"),
    ):
        with pytest.raises((TypeError, ValueError), match=f"{name} must be a whole"):
            kind(**{name: value})


def test_too_many_draws_for_memory():
    collect = [pb.ParisHybrid(add_func=state, Nparis=10**5)]
    with pytest.raises(MemoryError, match="Nparis"):
        bootstrap(AR(), Y[:2], 10**6, collect=collect)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_weights_that_all_vanish():
    fk = ssms.Bootstrap(ssm=AR(), data=[0.0, 1.0, np.nan, 0.0])
    with pytest.raises(ValueError, match=r"t=2.*pb\.Bootstrap"):
        run(fk, collect=[pb.IMHP(add_func=state)])


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_filter_carries_on_after_an_interruption(error):
    pending = [error]

    def fragile(t, xp, x):
        if t == 3 and (xp + 1).size and pending:
            raise pending.pop()
        return x

    def build(func):
        np.random.seed(SEED)
        first = pb.ForwardAdditive(add_func=func, rng=1)
        return start(first, collectors.Moments(), pb.IMHP(add_func=state, rng=1))

    whole = build(state)
    whole.run()
    pf = build(fragile)
    with pytest.raises(error):
        pf.run()
    assert len(pb.smooth(pf, rng=1)) == 4
    pf.run()
    assert pf.logLt == whole.logLt and pf.summaries.imhp == whole.summaries.imhp
    assert pf.summaries.moments == whole.summaries.moments
    np.testing.assert_allclose(
        pf.summaries.forward_additive, whole.summaries.forward_additive
    )


def test_a_lasting_fault_stops_the_collector_and_not_the_filter():
    pf = start(pb.IMHP(add_func=lambda t, xp, x: x if t < 2 else None))
    with pytest.raises(ValueError, match="t=2"):
        pf.run()
    with pytest.warns(pb.SmoothingWarning, match="from t=2 on are NaN"):
        pf.run()
    assert list(np.isnan(pf.summaries.imhp)) == [False] * 2 + [True] * 4
    assert len(pb.smooth(pf)) == len(Y)
