import numpy as np
import pandas as pd
import pytest
from particles import datasets
from particles import state_space_models as ssms

import particles_backward as pb
from particles_backward.smoothers.diagnostics.monitor import Monitor
from particles_backward.smoothers.kernels import kernel_for
from tests.tools import bootstrap, run, simulate, state, warned
from tests.zoo import AR, OU, Y


@pytest.mark.slow
@pytest.mark.parametrize("N", [100, 1000])
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (ssms.StochVol(), datasets.GBP_vs_USD_9798().data),
        (ssms.ThetaLogistic(), datasets.Nutria().data),
        (pb.models.Guarniero(), None),
    ],
    ids=["StochVol", "ThetaLogistic", "Guarniero"],
)
def test_healthy_runs_are_quiet(model, y, N):
    y = simulate(model, 500) if y is None else y
    collect = [pb.IMHP(add_func=state), pb.Genealogy(add_func=state)]
    assert not warned(lambda: pb.smooth(bootstrap(model, y, N, collect=collect)))


@pytest.mark.parametrize(
    "sampler", [pb.smooth, pb.ffbs_hybrid, pb.ffbs_direct, pb.marginals]
)
def test_deterministic_components(sampler):
    model = ssms.BearingsOnly(sigmaY=0.05)
    pf = bootstrap(model, simulate(model, 20), 200)
    (message,) = warned(lambda: sampler(pf))
    assert "genealogy" in message and "deterministic" in message


def test_moves_that_are_never_accepted_online():
    model = AR(rho=1.0, sigma=1e-4)
    collect, y = [pb.IMHP(add_func=state)], np.zeros(120)
    (message,) = warned(lambda: bootstrap(model, y, ESSrmin=0, collect=collect))
    assert "almost never accepted" in message


def test_pairs_that_never_meet():
    def apart(t, xp_a, xp_b):
        return OU().PX(t, xp_a).rvs(), OU().PX(t, xp_b).rvs()

    fk = pb.CoupledBootstrap(ssm=OU(coupled_transition=apart), data=Y)
    (message,) = warned(lambda: pb.smooth(run(fk)))
    assert "almost never meet" in message


@pytest.mark.parametrize("N", [100, 1000, 10_000])
def test_an_outlier(N):
    y = np.where(np.arange(6) == 3, 40.0, Y)
    collect = [pb.Genealogy(add_func=state)]
    (message,) = warned(lambda: bootstrap(AR(), y, N, collect=collect))
    assert "t=3 the filter collapsed" in message


@pytest.mark.parametrize("online", [False, True])
def test_a_collapse_is_dated(online):
    y = pd.Series([0.0, 0.0, 0.0, 40.0], pd.date_range("2020-01-01", periods=4))
    collect = [pb.IMHP(add_func=state)] * online
    fk = pb.Bootstrap(AR(), y)
    messages = warned(lambda: pb.smooth(run(fk, 300, pb.SMC, collect=collect)))
    assert "At 2020-01-04 (t=3) the filter collapsed" in messages[0]


@pytest.mark.parametrize("survivors", [1, 2])
@pytest.mark.parametrize(("behind", "warns"), [(50.0, True), (8.0, False)])
def test_one_bad_step_is_a_collapse_if_the_rest_are_far_behind(
    survivors, behind, warns
):
    lw = np.where(np.arange(300) < survivors, 0.0, -behind)
    monitor = Monitor(kernel_for("mcmc", None))
    assert bool(warned(lambda: monitor.look_at_one(3, survivors, lw, 3))) == warns


def test_observations_too_precise_for_the_filter():
    model = AR(noise=0.02)
    pf = bootstrap(model, simulate(model, 40), 100)
    (message,) = warned(lambda: pb.ffbs_genealogy(pf))
    assert "collapsed" in message


def test_the_report():
    lines = repr(pb.ffbs_hybrid(bootstrap(AR(), Y)).diagnostics).splitlines()
    names = [line.split()[0] for line in lines[1:]]
    assert names == ["evaluations", "move_rate", "fallback_rate", "distinct"]
