"""A `pb.SMC` after an error, a collapse, a fork or a read-only load."""

import multiprocessing
import sys
import threading
from typing import Generic, TypeVar

import joblib
import numpy as np
import pandas as pd
import particles
import pytest
from particles import collectors
from particles import distributions as dists

import particles_backward as pb
from tests.tools import run, state, warned
from tests.zoo import AR, OU, LocalLevel, OwnNormal, Y

LONG = np.resize(Y, 60)


def failing_once(method, fault):
    """The state counts the steps, so one that is made twice shows."""
    faults = [fault]

    def check(name, t):
        if name == method and t == 5 and faults:
            raise faults.pop()

    def PX(t, xp):
        check("PX", int(t))
        return OwnNormal(xp + 1, 1e-6)

    def PY(t, xp, x):
        check("PY", int(t))
        return OwnNormal(x, 100.0)

    return AR(PX0=lambda: dists.Dirac(0.0), PX=PX, PY=PY)


@pytest.mark.parametrize("fault", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("method", ["PX", "PY"])
@pytest.mark.parametrize("go", [pb.SMC.run, list])
def test_it_goes_on_after_an_error_in_the_model(method, fault, go):
    fk = pb.Bootstrap(failing_once(method, fault), np.arange(10.0))
    pf = pb.SMC(fk=fk, N=50, store_history=True)
    with pytest.raises(fault):
        go(pf)
    go(pf)
    np.testing.assert_allclose(np.mean(pf.hist.X, axis=1), np.arange(10), atol=1e-4)
    assert pf.logLt == pytest.approx(10 * dists.Normal(0, 100.0).logpdf(0))
    assert len(pf.summaries.ESSs) == 10


def test_it_refuses_after_an_error_in_a_foreign_collector():
    class Failing(collectors.Collector):
        def fetch(self, smc):
            return 1 / (smc.t - 3)

    pf = pb.SMC(fk=pb.Bootstrap(AR(), Y), collect=[Failing()], store_history=True)
    with pytest.raises(ZeroDivisionError):
        pf.run()
    with pytest.raises(RuntimeError, match="Run a new filter"):
        pf.run()


@pytest.mark.parametrize(
    "job",
    [
        lambda make, y: pb.fit(make, {"step": 2.0}, y),
        lambda make, y: pb.sample_posterior(
            make, {"step": dists.Gamma(4, 2)}, y, chains=1, n_jobs=1
        ),
    ],
)
def test_a_fault_of_the_model_is_no_point_of_zero_density(job):
    def make(step):
        return AR(rho=0.8 + 0 / int(step), sigma=step)

    with pytest.raises((ZeroDivisionError, RuntimeError), match=r"by zero.*step=0\."):
        job(make, LONG / 2)


def collapses(job):
    return [text for text in warned(job) if "collapsed" in text]


@pytest.mark.parametrize("T", [3, 60])
def test_a_collapse_is_reported_by_run_and_by_forecast(T):
    fk = pb.Bootstrap(LocalLevel(sigma0=30000.0), np.full(T, 3.0))
    pf = pb.SMC(fk=fk, N=200)
    for job in pf.run, lambda: pb.forecast(pf, 1):
        (text,) = collapses(job)
        assert "t=0" in text


@pytest.mark.parametrize("rows", [1, 40])
def test_a_collapse_is_reported_by_its_update_until_the_row_is_corrected(rows):
    y = pd.Series(0.0, pd.date_range("2020", periods=10 + rows))
    pf = run(pb.Bootstrap(LocalLevel(), y[:10]), 500, pb.SMC)
    wrong = y[10:].mask(y.index[10:] == y.index[-1], 500.0)
    (text,) = collapses(lambda: pf.update(wrong))
    assert f"t={9 + rows}" in text
    assert not warned(lambda: (pf.update(y[-1:]), pb.forecast(pf, 1)))


def additive():
    return [kind(add_func=state) for kind in (pb.IMHP, pb.ParisHybrid)]


@pytest.mark.parametrize(
    "make",
    [
        lambda: particles.SMC(fk=pb.Bootstrap(AR(), LONG), collect=additive()),
        lambda: pb.SMC(fk=pb.Bootstrap(AR(), LONG), collect=additive()),
        lambda: pb.SMC(fk=pb.Lookahead(AR(), LONG), collect=additive()),
        lambda: pb.CoupledSMC(
            fk=pb.Bootstrap(OU(), LONG), collect=[pb.ITRC(add_func=state)]
        ),
    ],
)
def test_a_filter_that_is_loaded_read_only_goes_on(make, tmp_path):
    pf = make()
    for _ in range(5):
        next(pf)
    joblib.dump(pf, tmp_path / "pf")
    ends = []
    for mode in None, "r":
        pf = joblib.load(tmp_path / "pf", mmap_mode=mode)
        np.random.seed(3)
        pf.run()
        ends.append({k: v for k, v in vars(pf.summaries).items() if k[0] != "_"})
    np.testing.assert_equal(*ends)


def test_a_filter_that_is_loaded_read_only_is_updated(tmp_path):
    pf = run(pb.Bootstrap(AR(), LONG[:40]), 100, pb.SMC, collect=additive())
    joblib.dump(pf, tmp_path / "pf")
    pf = joblib.load(tmp_path / "pf", mmap_mode="r")
    pf.update(LONG[40:])
    assert len(pf.summaries.imhp) == len(pb.smooth(pf)) == 60


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="others do not fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_beside_a_running_filter():
    def go(T):
        run(pb.Bootstrap(AR(), np.zeros(T)), 3000, pb.SMC, store_history=False)

    def keep_going():
        while not done.is_set():
            go(2000)

    go(50)
    done, thread = threading.Event(), threading.Thread(target=keep_going)
    fork = multiprocessing.get_context("fork")
    children = [fork.Process(target=go, args=(50,)) for _ in range(4)]
    thread.start()
    try:
        for child in children:
            done.wait(0.05)
            child.start()
            child.join(60)
            child.kill()
    finally:
        done.set()
        thread.join()
    assert [child.exitcode for child in children] == [0] * 4


def test_a_generic_model_that_is_traced_in_part():
    class Typed(AR, Generic[TypeVar("T")]):
        def PY(self, t, xp, x):
            return OwnNormal(x, self.noise)

    logliks = [
        run(pb.Bootstrap(m, np.resize(Y, 200)), 5000, pb.SMC).logLt
        for m in (Typed(), AR())
    ]
    assert logliks[0] == pytest.approx(logliks[1], abs=2.0)
