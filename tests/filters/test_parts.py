"""Where the observation cannot be traced, the move is, with the same results."""

from types import SimpleNamespace

import numpy as np
import particles
import pytest
from particles import distributions as dists

import particles_backward as pb
from particles_backward.filters import parts, runner
from tests.simulators import HERD, Herd
from tests.tools import poor_on_purpose, product, run
from tests.zoo import AR, OU, OwnNormal, Y

pytestmark = poor_on_purpose

LONG = np.where(np.arange(42) % 9 == 4, np.nan, np.tile(Y, 7))


@pytest.fixture(autouse=True)
def even_where_it_does_not_pay(monkeypatch):
    monkeypatch.setattr(parts, "_FEW_CALLS", 0)
    monkeypatch.setattr(parts, "_FEW_LINES", 0)


def unseen(kind, **parameters):
    """Return a model whose PY cannot be traced."""

    class Unseen(kind):
        def PY(self, t, xp, x):
            return OwnNormal(x if xp is None else x - 0.1 * xp, self.noise)

    return Unseen(**parameters)


class Lossy(AR):
    def PX(self, t, xp):
        return dists.Normal(np.sqrt(xp + 2) - 1.5)


def assert_as_by_calls(make, monkeypatch, by_calls=1):
    """Compare a filter with one that makes all its steps in Python."""
    found, steps = [], []
    step = particles.SMC.__next__
    monkeypatch.setattr(pb.SMC, "__next__", lambda pf: steps.append(0) or step(pf))
    for _ in range(2):
        np.random.seed(1)
        found.append(pf := make())
        steps.clear()
        pf.run()
        assert pf.obstacle and len(steps) - 1 == by_calls  # the last one finds no data
        monkeypatch.setattr(runner, "run_in_parts", lambda *args: None)
        by_calls = pf.t
    ours, real = found
    np.testing.assert_allclose(ours.hist.X, real.hist.X, 1e-9, 1e-12)
    np.testing.assert_allclose(ours.W, real.W, 1e-8)
    assert ours.logLt == pytest.approx(real.logLt, rel=1e-10)
    return found


def plain(fk, smc=pb.SMC, **options):
    return lambda: smc(fk=fk, N=60, store_history=True, **options)


@pytest.mark.parametrize(
    "make",
    [
        plain(pb.Bootstrap(unseen(Herd), np.tile(HERD, 2))),
        plain(pb.Bootstrap(unseen(Herd), np.tile(HERD, 2)), pb.CoupledSMC),
        plain(pb.CoupledBootstrap(unseen(OU, nsteps=3), LONG)),
        plain(pb.GuidedPF(unseen(AR), LONG)),
        plain(pb.Bootstrap(unseen(Lossy), LONG)),
        lambda: pb.CSMC(pb.Bootstrap(unseen(AR), LONG), 30, xstar=np.zeros(42)),
        lambda: plain(pb.Lookahead(unseen(AR), LONG, rng=1))(),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_filters(make, monkeypatch):
    assert_as_by_calls(make, monkeypatch)


def test_collectors(monkeypatch):
    make = plain(pb.Bootstrap(unseen(AR), LONG), collect=[pb.IMHP(add_func=product)])
    ours, real = assert_as_by_calls(make, monkeypatch)
    np.testing.assert_allclose(ours.summaries.imhp, real.summaries.imhp)


SHIFT = 0.0


def set_global(model):
    global SHIFT
    SHIFT = 2.0


@pytest.mark.parametrize(
    "change",
    [
        set_global,
        lambda model: setattr(model, "rho", 0.1),
        lambda model: setattr(type(model), "level", 2.0),
        lambda model: model.box.values.fill(2.0),
        lambda model: model.box.log.append(2.0),
    ],
)
def test_an_observation_that_changes_what_the_move_reads(change, monkeypatch):
    class Changing(AR):
        level = 0.0

        def PX(self, t, xp):
            shift = SHIFT + self.level + self.box.values[0] + self.box.log[-1]
            return dists.Normal((self.rho * xp + shift) / 2)

        def PY(self, t, xp, x):
            x = np.asarray(x)
            if t == 9 and len(x) == 60:
                change(self)
            return dists.Normal(x)

    def make():
        monkeypatch.setitem(globals(), "SHIFT", 0.0)
        Changing.level, box = 0.0, SimpleNamespace(values=np.zeros(2), log=[0.0])
        return plain(pb.Bootstrap(Changing(box=box), LONG))()

    assert_as_by_calls(make, monkeypatch, by_calls=33)  # t=0, and all from t=10 on


def test_a_fault_in_the_observation_has_its_time():
    class Failing(AR):
        def PY(self, t, xp, x):
            return OwnNormal(x, [1.0][t // 30])

    with pytest.raises(IndexError, match="t=30"):
        run(pb.Bootstrap(Failing(), LONG), smc=pb.SMC)
