"""The time that a model gets does not slip below a whole number."""

import numpy as np
import pytest
from particles import distributions as dists

import particles_backward as pb
from tests.tools import run


class Rain(pb.DiffusionModel):
    def PX0(self):
        return dists.Normal(0.0, 1e-6)

    def PY(self, t, xp, x):
        return dists.Normal(x, 100.0)

    def drift(self, t, x):
        return self.rain[int(t)] + 0 * x

    def diffusion(self, t, x):
        return 1e-6


class Stepped(pb.Simulator):
    PX0 = Rain.PX0

    def PY(self, t, xp, x):
        return dists.Normal(x, 100.0)

    def advance(self, t, x, h, rng):
        return x + h * self.rain[int(t)] + 1e-6 * rng.normal()


@pytest.mark.parametrize("Model", [Rain, Stepped])
@pytest.mark.parametrize(
    ("dt", "nsteps", "T"), [(np.full(20, 0.1), 1, 21), (2.0, 98, 2), (1 / 49, 1, 99)]
)
def test_no_day_is_lost_to_rounding(Model, dt, nsteps, T):
    model = Model(rain=np.array([0.0, 100.0]), dt=dt, nsteps=nsteps)
    assert model.simulate(T)[0][-1] == pytest.approx(100, abs=1e-3)
    pf = run(pb.Bootstrap(model, np.zeros(T)), 20, pb.SMC)
    assert pytest.approx(100, abs=1e-3) == pf.X
