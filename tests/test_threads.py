"""Calls with their own `rng` give their usual results in several threads at once."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from particles import distributions as dists

import particles_backward as pb
from particles_backward.base.warning import held_warnings, warn
from tests.tools import run, warned
from tests.zoo import AR, Y


def model():
    """Its law draws from np.random, and is not traced."""
    return AR(PX=lambda t, xp: dists.LinearD(dists.Student(4.0), b=xp / 2))


@pytest.fixture(autouse=True)
def switching_often():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def in_threads(jobs):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(lambda job: job(), jobs))


def test_calls_of_all_kinds_at_once():
    pf, paths = run(pb.Bootstrap(model(), Y)), pb.smooth_series(model(), Y)
    jobs = [
        lambda: pb.smooth_series(model(), Y, rng=1).means(),
        lambda: pb.smooth(pf, rng=2).means(),
        lambda: pb.replicate(lambda: np.random.rand(10**5).sum(), 9, rng=3).values,
        lambda: pb.marginals(pf, "mcmc", rng=4).means(),
        lambda: pb.smooth_series(AR(), Y, rng=5).means(),
        lambda: pb.forecast(paths, 3, rng=6).states.means(),
        lambda: pb.residuals(paths, rng=7).values,
        lambda: len(pb.smooth_series(model(), Y)),  # with no seed, it disturbs no other
        lambda: run(pb.Bootstrap(model(), np.tile(Y, 9)), smc=pb.SMC).t,
    ]
    due, state = [job() for job in jobs], list(warnings.filters)
    assert warned(lambda: np.testing.assert_equal(in_threads(jobs * 2), due * 2)) == []
    assert warnings.filters == state


def test_a_warning_is_not_held_by_another_thread():
    holding, done = threading.Event(), threading.Lock()
    done.acquire()

    def hold():
        with held_warnings() as held:
            holding.set()
            done.acquire(timeout=0.1)
        assert not held

    def give():
        holding.wait()
        warn("mine", "It is mine.")
        done.release()

    assert warned(lambda: in_threads([hold, give])) == ["It is mine."]


def test_workers_in_threads_use_their_callers_turn():
    panel = pb.Panel(dict.fromkeys(range(17), Y[:2]))
    due = pb.smooth_series(AR(), panel, 50, None, rng=1).loglik
    with joblib.parallel_config(backend="threading"):
        assert pb.smooth_series(AR(), panel, 50, None, n_jobs=2, rng=1).loglik == due


def by_joblib(jobs):
    return joblib.Parallel(2, "threading")(joblib.delayed(job)() for job in jobs)


@pytest.mark.parametrize("spread", [in_threads, by_joblib])
def test_a_run_may_wait_for_threads_of_its_own(spread):
    def job():
        return pb.smooth_series(model(), Y, tolerance=None, rng=1).loglik

    runs = pb.replicate(lambda: [*spread([job, job]), np.random.rand()], 2, rng=1)
    assert np.all(runs.values[:, :2] == job())
