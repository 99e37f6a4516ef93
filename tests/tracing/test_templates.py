"""A template gives the bits of a new trace, or is not used."""

import copy
import math
import sys

import numpy as np
import particles
import pytest
from particles import distributions as dists
from particles import kalman
from particles import state_space_models as ssms

import particles_backward as pb
from particles_backward.base.arrays import coordinates
from particles_backward.tracing import recording, templates
from tests.simulators import Herd
from tests.tools import poor_on_purpose, run, simulate
from tests.zoo import AR, OU, Lagged, Linear

from .test_routes import Inputs, Named, Switching

pytestmark = poor_on_purpose


class Plain(AR):
    """Its parameters go where no stand-in could follow."""

    def PX0(self):
        return dists.MvNormal(np.zeros(2))

    def PX(self, t, xp):
        cov = np.array([[1, self.rho / 2], [self.rho / 2, math.exp(self.sigma)]])
        return dists.MvNormal(xp @ np.diag([self.rho, 0.5]), cov=cov)

    def PY(self, t, xp, x):
        return dists.Normal(x[:, 0], float(self.noise))


class Fenced(OU):
    def admissible(self, x):
        return x < self.fence


def levels(a):
    return Switching(levels=np.array([-a, 2 * a]), P=np.array([[a, 1 - a], [0.3, 0.7]]))


def trend(a):
    return Linear(F=[[1, 1], [0, a]], sd=[0, a], G=[1, 0], noise=a, sd0=[1, 1])


class Chained(Named):
    """The function of its `Cond` uses parameters, and what its method computed."""

    def PX(self, t, xp):
        shift, rate = self.rho * xp["a"], math.exp(-self.sigma)

        def count(x):
            return dists.Poisson(rate + self.rho * (x["a"] - shift) ** 2)

        counts = dists.Cond(count, dtype="int64")
        return dists.StructDist({"a": dists.Normal(shift), "n": counts})


MAKERS = {
    "Chained": lambda a: Chained(rho=a, sigma=2 * a),
    "StochVol": lambda a: ssms.StochVol(rho=a, sigma=a / 2),
    "LinearGauss": lambda a: kalman.LinearGauss(rho=a, sigmaY=2 * a),
    "Guarniero": lambda a: pb.models.Guarniero(alpha=a / 2, dim=3, obs_var=a),
    "Plain": lambda a: Plain(rho=a, sigma=-a, noise=3 * a),
    "Lagged": lambda a: Lagged(rho=a),
    "Inputs": lambda a: Inputs(u=a * np.sin(np.arange(40.0))),
    "levels": levels,
    "trend": trend,
    "Herd": lambda a: Herd(death=a, dt=2 * a),
    "uneven": lambda a: Herd(dt=a + np.arange(39) % 3),
    "Fenced": lambda a: Fenced(rate=a, fence=2 + a, nsteps=3, dt=a),
}


@pytest.fixture
def records(monkeypatch):
    """The traces that are made in full."""
    made, record = [], recording._record
    monkeypatch.setattr(
        recording, "_record", lambda *a: made.append(a[0]) or record(*a)
    )
    templates.forget()
    return made


def smoothed(model, y):
    paths = pb.smooth_series(model, y, 50, None, rng=1)
    states = np.asarray(paths)
    return paths.loglik, coordinates(states.reshape(-1, *states.shape[2:])).tolist()


@pytest.mark.parametrize("name", MAKERS)
def test_other_parameters_and_data(name, records):
    make = MAKERS[name]
    y, other = simulate(make(0.6), 24), simulate(make(0.6), 30)
    new = smoothed(make(0.6), y)
    templates.forget()
    smoothed(make(0.55), other)
    records.clear()
    assert smoothed(make(0.6), y) == new
    # The first two branch on t. The last has as many guides as its data need.
    assert not records or name in ("Lagged", "Inputs", "levels")


@pytest.mark.parametrize("kind", [pb.Bootstrap, pb.GuidedPF])
def test_gaps_and_special_values_get_a_trace_of_their_own(kind, records):
    y = simulate(AR(), 20)
    gaps = np.where(np.arange(20) % 7 == 3, np.nan, y)
    cases = [(AR(), y), (AR(), gaps), (AR(rho=0.0), y), (AR(rho=0.7, sigma=0.7), gaps)]
    for model, data in cases + cases[::-1]:
        found = []
        for smc in pb.SMC, particles.SMC:
            np.random.seed(1)
            found.append(run(kind(model, data), 50, smc).logLt)
        assert found[0] == pytest.approx(found[1], rel=1e-10)


def test_parameters_that_become_invalid():
    y = np.zeros(20)
    run(pb.Bootstrap(AR(), y), 10, pb.SMC)
    with pytest.raises(ValueError, match="At t=1"):
        run(pb.Bootstrap(AR(sigma=-0.7), y), 10, pb.SMC)


class Moody(AR):
    def PX(self, t, xp):
        shift = self.mood(self) if self.rho > 0.5 else 0.25
        return dists.Normal(self.rho * xp + shift)


def counts(self):
    self.calls = getattr(self, "calls", 2) + 1
    return float(self.calls)


@pytest.mark.parametrize(
    ("mood", "says"),
    [
        (lambda self: np.random.rand(), "draws random"),
        (lambda self: self.rng.random(), "draws random"),
        (counts, "changes the attribute"),
        (lambda self, ticks=iter(range(2, 10**6)): float(next(ticks)), "differs"),  # noqa: B008
    ],
)
def test_a_parameter_that_leads_to_hidden_effects(mood, says):
    def obstacle(rho):
        model = Moody(rho=rho, mood=mood, rng=np.random.default_rng(1))
        return run(pb.Bootstrap(model, np.zeros(20)), 10, pb.SMC).obstacle

    assert obstacle(0.3) is None
    assert says in obstacle(0.6)


@pytest.mark.parametrize("name", MAKERS)
def test_traced_code_reads_the_model_only_where_it_is_consulted(name, records):
    model, strays = MAKERS[name](0.6), []

    class Watched(type(model)):
        def __getattribute__(self, name):
            frame, callers = sys._getframe(1), []
            while frame:
                callers.append(frame.f_code.co_name)
                frame = frame.f_back
            if "_record" in callers:  # `write` is a journal's, and `call` a real one's
                inside = callers[: callers.index("_record")]
                if inside[-1] not in ("call", "<dictcomp>", "__enter__", "__exit__"):
                    strays.append("write" not in inside and name)
            return super().__getattribute__(name)

    twin = copy.copy(model)
    twin.__class__ = Watched
    smoothed(twin, simulate(model, 20))
    assert strays and set(strays) <= {False, "__class__"}
