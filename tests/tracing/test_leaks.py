"""A model that keeps things gets right answers, and finds plain values."""

import collections
import functools
import gc
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from particles import distributions as dists

import particles_backward as pb
from particles_backward.tracing import leaks
from particles_backward.tracing.standins import StandIn
from tests import exact
from tests.tools import product, run
from tests.zoo import AR, Lagged, Y

DATA, PUSHES = np.tile(Y, 4), np.tile([0.0, 0.5, -1.0, 0.2], 6)
Call = collections.namedtuple("Call", "t values")


class Slotted:
    __slots__ = ("last",)


def no_stand_in_is_alive():
    gc.collect()
    return not any(issubclass(type(item), StandIn) for item in gc.get_objects())


def test_a_cache_of_inputs():
    cache = {}

    class Cached(AR):
        def PX(self, t, xp):
            if t % 2 not in cache:
                cache[t % 2] = 0.5 * (t % 2)
            return dists.Normal(0.8 * xp + cache[t % 2], 0.7)

    paths = pb.smooth_series(Cached(), DATA)
    shift = 0.5 * (np.arange(24) % 2)
    truth = exact.gaussian_posterior(DATA, 0.8, 0.49, 1.0, 0.64, 1.0, shift=shift)
    assert paths.loglik == pytest.approx(truth[2])
    assert list(map(type, cache.values())) == [float, float]


@pytest.mark.parametrize(
    ("make", "keep"),
    [
        (list, lambda log, *args: log.append(args)),
        (collections.deque, lambda log, t, x: log.append(Call(t, [(x, x.shape)]))),
        (dict, lambda last, t, x: last.update(t=t + 1, x=2 * x)),
        (SimpleNamespace, lambda box, t, x: setattr(box, "last", x)),
        (Slotted, lambda box, t, x: setattr(box, "last", t)),
    ],
)
@pytest.mark.slow
def test_a_log_of_arguments(make, keep):
    store = make()

    class Logged(AR):
        def PX(self, t, xp):
            keep(store, t, xp)
            return dists.Normal(0.8 * xp + PUSHES[t], 0.7)

    pf = run(pb.Bootstrap(Logged(), DATA), 4000, pb.SMC)
    truth = exact.gaussian_posterior(DATA, 0.8, 0.49, 1.0, 0.64, 1.0, shift=PUSHES)
    np.testing.assert_allclose(pb.smooth(pf).means(), truth[0][:, 0], atol=0.15)
    assert no_stand_in_is_alive()


@pytest.mark.parametrize("named", [False, True])
def test_a_log_that_begins_once_a_template_is_known(named):
    log, wrap = [], lambda law: dists.StructDist({"x": law}) if named else law

    class Logged(AR):
        def PX0(self):
            return wrap(dists.Normal())

        def PX(self, t, xp):
            self.keep(xp)
            return wrap(dists.Normal(0.8 * (xp["x"] if named else xp), 0.7))

        def PY(self, t, xp, x):
            return dists.Normal(x["x"] if named else x, 0.8)

    def loglik(keep):
        np.random.seed(1)
        return run(pb.Bootstrap(Logged(keep=keep), DATA), 2000, pb.SMC).logLt

    def keep(xp):
        log.extend([xp] * is_on)

    is_on = False
    first = loglik(keep)
    is_on = True
    assert loglik(keep) == pytest.approx(first, abs=0.5)
    assert log and no_stand_in_is_alive()


def test_an_observation_law_that_keeps_the_previous_state():
    log = []

    class Logged(AR):
        def PY(self, t, xp, x):
            log.append(xp)
            return super().PY(t, xp, x)

    pf = run(pb.Bootstrap(Logged(), Y), 2000, collect=[pb.IMHP(add_func=product)])
    assert np.abs(pb.smooth(pf).means() - AR().posterior(Y)[0][:, 0]).max() < 0.1
    assert no_stand_in_is_alive()


def test_a_log_holds_what_acts_as_plain_values():
    log = []

    class Logged(AR):
        def PX(self, t, xp):
            log.append((t, PUSHES[t] * np.ones_like(xp), xp))
            return super().PX(t, xp)

    pf = run(pb.Bootstrap(Logged(), DATA), 2000, pb.SMC)
    assert "keeps its arguments" in pf.obstacle
    assert pf.logLt == pytest.approx(AR().posterior(DATA)[2], abs=0.4)
    t, push, xp = log[0]
    assert isinstance(t, int) and isinstance(push, np.ndarray)
    assert (t, 2 * t, t - 3, "ab"[t], {1: "a"}[t], f"{t:02d}") == (
        1,
        2,
        -2,
        "b",
        "a",
        "01",
    )
    assert list(push) == list(np.sqrt(push / 2)) == [0.5] and np.isnan(xp.mean())
    stored = pickle.loads(pickle.dumps(log))
    assert {tuple(map(type, row)) for row in stored} == {(int, np.ndarray, np.ndarray)}


def test_an_array_that_is_made_once_and_kept():
    box = []

    class Hoarding(AR):
        def PX(self, t, xp):
            if not box:
                box.append(functools.partial(np.multiply, np.full_like(xp, 0.8)))
            return dists.Normal(box[0](xp), 0.7)

    paths = pb.smooth(run(pb.Bootstrap(Hoarding(), Y), 4000, pb.SMC))
    np.testing.assert_allclose(paths.means(), AR().posterior(Y)[0][:, 0], atol=0.08)


def test_caches_by_time_hold_the_plain_values_themselves():
    cache, push = {}, functools.cache(lambda t: 1.0 * PUSHES[t])

    class Cached(AR):
        def PX(self, t, xp):
            self.own[t] = cache[t] = push(t)
            return dists.Normal(0.8 * xp + cache[t], 0.7)

    model = Cached(own={})
    paths = pb.smooth_series(model, DATA)
    assert paths.loglik == pytest.approx(AR().posterior(DATA, shift=PUSHES)[2])
    for found in cache, model.own:
        assert {(type(t), type(v)) for t, v in found.items()} == {(int, np.float64)}
    assert cache == {t: PUSHES[t] for t in range(1, 24)}


@pytest.mark.parametrize(
    "model",
    [
        AR(),
        Lagged(),
        AR(PX=lambda t, xp: dists.Normal(np.asarray(xp))),
        AR(PX=lambda t, xp: dists.Normal(xp + np.cos(float(t)))),
    ],
)
def test_other_models_never_wait_for_the_garbage_collector(model, monkeypatch):
    monkeypatch.setattr(leaks, "gc", None)
    assert len(pb.smooth_series(model, DATA)) == len(DATA)
