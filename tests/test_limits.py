"""A call past a limit of size names its argument, and allocates nothing."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from particles import distributions as dists

import particles_backward as pb
from tests.tools import run
from tests.zoo import AR, OU, Y

CAP = 6 * 2**30  # of address space, much of which libraries reserve and never use


def wide(d):
    def law(loc):
        return dists.IndepProd(*[dists.Normal(loc(k)) for k in range(d)])

    return AR(
        PX0=lambda: law(lambda k: 0.0),
        PX=lambda t, xp: law(lambda k: xp[:, k]),
        PY=lambda t, xp, x: dists.Normal(x[:, 0]),
    )


def finished():
    return run(pb.Bootstrap(AR(), Y))


CALLS = [
    ("5,?000 coordinates", lambda: pb.smooth_series(wide(5000), Y)),
    ("nsteps", lambda: pb.smooth_series(OU(nsteps=10**9), Y)),
    ("nsteps", lambda: pb.ffbs_mcmc(finished(), nsteps=10**9)),
    ("nruns", lambda: pb.replicate(np.random.rand, 10**9)),
    ("M", lambda: pb.forecast(finished(), 2, M=10**10)),
    ("M", lambda: pb.forecast(finished(), 2, M=10**9)),
    ("horizon", lambda: pb.forecast(finished(), 10**9)),
    ("N", lambda: pb.residuals(pb.smooth_series(AR(), Y), N=10**10)),
    ("N", lambda: pb.residuals(pb.smooth_series(AR(), Y), N=10**9)),
    ("N", lambda: pb.SMC(fk=pb.Bootstrap(AR(), Y), N=10**9)),
    ("M", lambda: pb.smooth(finished(), M=10**9)),
]


def call_each_under_a_cap():
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    for name, call in CALLS:
        with pytest.raises((ValueError, MemoryError), match=rf"\b{name}\b"):
            call()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="others do not enforce the cap")
def test_each_limit_under_a_cap_on_memory():
    program = f"import {__name__} as limits; limits.call_each_under_a_cap()"
    root = Path(__file__).parents[1]
    subprocess.run([sys.executable, "-c", program], cwd=root, check=True, timeout=600)


@pytest.mark.parametrize("smc", [pb.SMC, pb.CoupledSMC])
def test_a_count_that_rounding_would_spoil(smc):
    model = OU(PY=lambda t, xp, x: dists.Poisson(1e17 + x))
    with pytest.raises(ValueError, match="count"):
        run(pb.Bootstrap(model, np.full(30, 10**17)), smc=smc)
