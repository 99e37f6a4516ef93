import os
import signal
import threading

import numpy as np
import pytest
from particles import datasets
from particles import state_space_models as ssms

import particles_backward as pb
from tests.tools import bootstrap, one_step, simulate
from tests.zoo import AR, GenericAR, Y


def hopeless(model):
    return one_step(model, np.zeros(50), np.zeros(50), np.full(50, 30.0), np.arange(50))


def test_the_papers_costs():
    model = pb.models.Guarniero()
    collect = [pb.ParisHybrid(), pb.IMHP(), pb.Genealogy()]
    found = bootstrap(model, simulate(model, 300), 1000, ESSrmin=1, collect=collect)
    summaries = found.summaries
    assert 14 < summaries.paris_hybrid.diagnostics.evaluations[1:].mean() < 19
    assert 0 < summaries.paris_hybrid.diagnostics.fallback_rate.mean() < 0.01
    assert set(summaries.imhp.diagnostics.evaluations[1:]) == {1}
    assert set(summaries.genealogy.diagnostics.evaluations) == {0}


def test_known_families_need_no_bound():
    pf = bootstrap(ssms.StochVol(), datasets.GBP_vs_USD_9798().data[:30])
    assert pb.ffbs_reject(pf).diagnostics.evaluations[1:].min() > 1


def test_without_a_bound_hybrid_is_direct_and_pure_says_why():
    class Unbounded(GenericAR):
        upper_bound_log_pt = ssms.StateSpaceModel.upper_bound_log_pt

    pf = bootstrap(Unbounded(), Y)
    assert set(pb.ffbs_hybrid(pf).diagnostics.fallback_rate[1:]) == {1}
    with pytest.raises(ValueError, match=r"t=5.*upper_bound_log_pt.*hybrid"):
        pb.ffbs_reject(pf)


@pytest.mark.parametrize("sampler", [pb.ffbs_reject, pb.ffbs_hybrid])
@pytest.mark.parametrize(("bound", "says"), [(-0.7, "exceeds"), (np.nan, "finite")])
def test_a_wrong_bound_is_an_error(sampler, bound, says):
    model = GenericAR(upper_bound_log_pt=lambda t: bound)
    with pytest.raises(ValueError, match=f"t=5.*{says}"):
        sampler(bootstrap(model, Y))


@pytest.mark.parametrize("model", [AR(), GenericAR()], ids=type)
def test_pure_rejection_gives_up_and_hybrid_does_not(model):
    with pytest.raises(RuntimeError, match=r"t=1.*10,000 trials.*hybrid"):
        pb.ffbs_reject(hopeless(model), max_trials=10_000)
    assert pb.ffbs_hybrid(hopeless(model)).diagnostics.fallback_rate[1] == 1


@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_stops_pure_rejection():
    pb.ffbs_reject(bootstrap(AR(), Y))  # compile first
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            pb.ffbs_reject(hopeless(AR()), max_trials=10**15)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
