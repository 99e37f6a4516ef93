"""Results and their stated errors are the same for any origin and unit of the state."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from tests.tools import run

pytestmark = pytest.mark.usefixtures("by_particles")

LEVELS = np.cumsum(np.sin(np.arange(30) / 3)) / 2


class Walk(ssms.StateSpaceModel):
    def PX0(self):
        return dists.Normal(self.origin, self.spread * self.unit)

    def PX(self, t, xp):
        return dists.Normal(xp, self.unit)

    def PY(self, t, xp, x):
        return dists.Normal(x, 2 * self.unit)


class Sharp(Walk):
    def PY(self, t, xp, x):
        return dists.Student(4, x, self.unit / 20)


def after_a_filter(smoother):
    def job(origin, unit):
        model = Walk(origin=origin, unit=unit, spread=2.0)
        fk = pb.Bootstrap(model, origin + unit * LEVELS)
        return smoother(run(fk, 1000, pb.SMC))

    return job


def whole_series(spread, Model=Walk):
    def job(origin, unit):
        model = Model(origin=origin, unit=unit, spread=spread)
        return pb.smooth_series(model, origin + unit * LEVELS)

    return job


JOBS = {
    "paths": after_a_filter(pb.smooth),
    "marginals": after_a_filter(pb.marginals),
    "plain": whole_series(2.0),
    "steered": whole_series(1e5),
    "nonlinear": whole_series(1e5, Sharp),
}


def rms(a):
    return np.sqrt(np.mean(np.square(a)))


# An origin of 10^11 units leaves five digits for the state's own moves.
@pytest.mark.parametrize("name", JOBS)
@given(
    digits=st.integers(0, 11), power=st.integers(-12, 12), sign=st.sampled_from("+-")
)
@example(digits=11, power=-2, sign="+")
@settings(max_examples=8)
def test_a_change_of_origin_and_unit(name, digits, power, sign):
    unit, origin = 10.0**power, float(f"{sign}1e{digits + power}")
    usual, moved = JOBS[name](0.0, 1.0), JOBS[name](origin, unit)
    gaps = (moved.means() - origin) / unit - usual.means()
    assert rms(gaps) < 0.25  # over three times that of two runs of 1,000 particles
    widths = [np.ptp(each.quantiles([0.16, 0.84]), axis=0) for each in (moved, usual)]
    assert widths[0].mean() / unit == pytest.approx(widths[1].mean(), rel=0.1)
    if getattr(usual, "mc_stderr", None) is not None:
        assert 0.5 < rms(moved.mc_stderr / unit) / rms(usual.mc_stderr) < 2
        assert moved.method.split(",")[0] == usual.method.split(",")[0]
