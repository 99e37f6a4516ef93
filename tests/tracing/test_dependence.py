import sys

import numpy as np
import pytest
from particles import distributions as dists

import particles_backward as pb
from particles_backward.tracing.dependence import ignores_xp, without_xp
from tests import exact
from tests.tools import assert_agrees, run
from tests.zoo import AR, Y


def swallows(t, xp, x):
    try:
        return x + xp
    except BaseException:
        return x


READERS = [
    lambda t, xp, x: x + 0 * xp,
    lambda t, xp, x: np.where(x > 9, xp, x),
    lambda t, xp, x: np.array([xp[i] for i in range(len(x))]),
    lambda t, xp, x: xp,
    lambda t, xp, x: lambda: xp,
    lambda t, xp, x: dists.Normal(xp),
    lambda t, xp, x: np.asarray(xp, dtype=float),
    lambda t, xp, x: xp.copy() if isinstance(xp, np.ndarray) else x,
    lambda t, xp, x: xp * x if type(xp) is np.ndarray else x,
    lambda t, xp, x: xp * x if hasattr(xp, "sum") and t == 3 else x,
    lambda t, xp, x: xp if (x > 0).any() else x,
    lambda *args: args[1] - args[2],
    lambda t, xp, x: locals()["xp"] * 2,
    swallows,
]


@pytest.mark.parametrize("func", READERS)
def test_any_use_of_the_previous_state_is_seen(func):
    assert without_xp(func, 3, np.ones(3)) is None
    assert not ignores_xp(AR(PY=func), "PY", range(1, 9), -np.ones(3))


def test_functions_that_ignore_it():
    def func(t, xp, x):
        return x if xp is None else 2 * x + Y[t]

    assert list(without_xp(func, 1, np.ones(3))) == [2 + Y[1]] * 3
    assert ignores_xp(AR(PY=func), "PY", range(1, 6), np.ones(3))


@pytest.mark.parametrize("sampler", [pb.smooth, pb.ffbs_hybrid])
def test_time_that_is_read_from_the_callers_frame(sampler):
    inputs = np.array([0.0, 2, -2, 2, -2, 2])

    def lookup():  # as DataFrame.eval("u[@t]") does, and far more quickly
        return inputs[sys._getframe(1).f_locals["t"]]

    class Queried(AR):
        def PX(self, t, xp):
            return dists.Normal(0.8 * xp + lookup(), 0.7)

    y = Y + inputs / 2
    means = [
        sampler(run(pb.Bootstrap(Queried(), y), 2000, pb.SMC)).means() for _ in range(8)
    ]
    truth = exact.gaussian_posterior(y, 0.8, 0.49, 1.0, 0.64, 1.0, shift=inputs)[0]
    assert_agrees(means, truth, within=0.2)
