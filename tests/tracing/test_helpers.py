"""Inputs are read for all times at once, wherever a model keeps them."""

import math
from types import ModuleType, SimpleNamespace

import numpy as np
import particles
import pytest
from particles import distributions as dists

import particles_backward as pb
from particles_backward.filters.runner import ran_by_calls
from particles_backward.tracing import per_time
from tests.tools import poor_on_purpose
from tests.zoo import AR

from .test_routes import assert_same_filter, outcome

pytestmark = poor_on_purpose

U = np.random.default_rng(1).normal(size=(200, 2))
TABLES, LISTED, HOLDER = {"u": U}, U[:, 0].tolist(), SimpleNamespace(u=U)
covariates = ModuleType("covariates")
covariates.u = U


class Weather:
    def __init__(self):
        self.u = U

    def __setstate__(self, state):
        self.__dict__ = state  # so that copy.copy would share it

    def at(self, k):
        return self.u[int(k), 0]


def with_default(k, u=U):
    return u[int(k), 0]


class Base(pb.Simulator):
    def PX0(self):
        return dists.Normal()

    def PY(self, t, xp, x):
        return dists.Normal(x)

    def advance(self, t, x, h, rng):
        return self.rho * x + self.push(t) + rng.normal()

    def row(self, k):
        return U[k]

    def push(self, t):
        return self.row(int(t))[0]

    @staticmethod
    def static(t):
        return U[int(t)][0]


class Heir(Base):
    def push(self, t):
        return 2 * super().push(t)


def pushed(push):
    return type("Pushed", (Base,), {"push": push, "weather": Weather()})


def run(Model, rho=0.5):
    fk = pb.Bootstrap(Model(rho=rho, nsteps=3), np.zeros(60))
    ours = outcome(fk, pb.SMC, 20)
    obstacle, ours[0].obstacle = ours[0].obstacle, None
    assert_same_filter(ours, outcome(fk, particles.SMC, 20))
    assert not ran_by_calls(ours[0])
    return obstacle


QUICK = {
    "method": Base,
    "super": Heir,
    "static": pushed(lambda self, t: self.static(t)),
    "object": pushed(lambda self, t: self.weather.at(t)),
    "dict": pushed(lambda self, t: TABLES["u"][int(t), 1]),
    "namespace": pushed(lambda self, t: HOLDER.u[int(t)] @ U[0]),
    "module": pushed(lambda self, t: (U[:2] @ covariates.u[int(t)])[1]),
    "default": pushed(lambda self, t: with_default(t)),
}


@pytest.mark.parametrize("name", QUICK)
def test_helpers_are_as_code_in_line(name, monkeypatch):
    monkeypatch.delattr(per_time, "_Log")
    assert [run(QUICK[name], rho) for rho in (0.5, 0.6)] == [None, None]
    assert type(HOLDER.u) is type(covariates.u) is type(TABLES["u"]) is np.ndarray
    assert QUICK["object"].weather.u is U


SLOW = {
    "math.cos(t)": pushed(lambda self, t: math.cos(t)),
    "LISTED[int(t)]": pushed(lambda self, t: LISTED[int(t)]),
    "np.polyval(U[0], t)": pushed(lambda self, t: np.polyval(U[0], t)),
    "getattr(": pushed(lambda self, t: getattr(t, "real", 0.0)),
}


@pytest.mark.parametrize("line", SLOW)
def test_a_line_that_runs_at_each_time_is_named(line):
    for rho in 0.5, 0.6:  # the second is from a template
        obstacle = run(SLOW[line], rho)
        assert "once for each time" in obstacle and "test_helpers.py" in obstacle
        assert line in obstacle


def test_a_helper_that_changes_the_model_is_still_noticed():
    def counting(self, t):
        self.calls += 1
        return U[int(t), 0]

    model = pushed(counting)(rho=0.5, calls=0)
    pf = pb.SMC(fk=pb.Bootstrap(model, np.zeros(9)), N=20)
    pf.run()
    assert (
        "changes the attribute calls" in pf.obstacle and model.calls == 8 * model.nsteps
    )


def test_so_is_one_that_only_some_parameters_make():
    def sometimes(self, t):
        if self.rho > 0.7:
            self.calls += 1
        return U[int(t), 0]

    Model = pushed(sometimes)
    for rho in 0.5, 0.9:
        pf = pb.SMC(fk=pb.Bootstrap(Model(rho=rho, calls=0), np.zeros(9)), N=20)
        pf.run()
        assert ran_by_calls(pf) == (rho > 0.7)


def test_a_regime_indexes_a_table_by_time():
    class Switching(AR):
        def PX0(self):
            return dists.Categorical(np.full(3, 1 / 3))

        def PX(self, t, xp):
            return self.PX0()

        def PY(self, t, xp, x):
            return dists.Normal((self.beta @ U[t])[x - 3])

    for beta in U[:3], U[3:6]:
        fk = pb.Bootstrap(Switching(beta=beta), U[:120, 1])
        ours = outcome(fk, pb.SMC, 20)
        assert ours[0].obstacle is None
        assert_same_filter(ours, outcome(fk, particles.SMC, 20))
