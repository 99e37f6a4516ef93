"""What depends on time is worked out for all times at once, and is as at each."""

import math
import operator

import numpy as np
import particles
import pytest
from particles import distributions as dists

import particles_backward as pb
from particles_backward.filters.runner import ran_by_calls
from particles_backward.tracing import templates
from particles_backward.tracing.at_once import Operand, at_once
from particles_backward.tracing.copies import for_stand_ins
from tests.simulators import simulator
from tests.tools import poor_on_purpose
from tests.zoo import AR

from .test_routes import assert_same_filter, outcome

pytestmark = poor_on_purpose

RNG = np.random.default_rng(1)
FLOATS = np.array([0.0, -0.0, 0.5, 1.5, 2.5, -2.5, -1e-20, 7.3, 1e300, np.inf, np.nan])
WHOLE = np.array([0, 1, -1, 2, -7, 3, 2**62, 5, 4, -3, 9])
KNOTS, ROWS = np.cumsum(RNG.random(30)) - 3, RNG.normal(size=(2000, 7))
DAILY = RNG.normal(size=2000)


def assert_as_at_each_time(func, *args):
    """A list holds an argument's value at each time."""
    operands = [
        Operand(np.array(a), type(a[0]), True)
        if type(a) is list
        else Operand(a, type(a), False)
        for a in args
    ]
    found = at_once(func, operands)
    for t, value in enumerate(found):
        real = func(*[a[t] if type(a) is list else a for a in args])
        assert (type(value), repr(value)) == (type(real), repr(real))
        assert np.array_equal(value, real, equal_nan=True)


@pytest.mark.parametrize("name", "add sub mul truediv floordiv mod lt ge eq ne".split())  # noqa: SIM905
@np.errstate(all="ignore")
def test_operators(name):
    for timed in list(FLOATS), list(WHOLE):
        for other in 0, 3, -0.25, np.int64(2), FLOATS[::-1].tolist(), list(WHOLE[::-1]):
            assert_as_at_each_time(getattr(operator, name), timed, other)
            assert_as_at_each_time(getattr(operator, name), other, timed)


def test_other_rules():
    for func in int, round, math.floor, math.ceil, abs:
        func = operator.abs if func is abs else func
        assert_as_at_each_time(func, list(FLOATS[:8]))
    assert_as_at_each_time(np.interp, [*FLOATS, *KNOTS], KNOTS, np.sin(KNOTS))
    assert_as_at_each_time(operator.matmul, list(ROWS[:50]), ROWS[-1])
    assert_as_at_each_time(operator.matmul, ROWS[-1], list(ROWS[:50]))
    assert_as_at_each_time(operator.getitem, list(ROWS[:50]), -2)


def test_rules_for_arrays():
    rows, tables = list(ROWS[:50]), list(ROWS[:150].reshape(50, 3, 7))
    for other in 2.5, list(DAILY[:50]), ROWS[0], ROWS[:3], rows, tables:
        assert_as_at_each_time(operator.mul, rows, other)
        assert_as_at_each_time(np.subtract, other, tables)
    for pair in (ROWS[:3], rows), (rows, ROWS[:7]), (tables, rows), (tables, ROWS[:7]):
        assert_as_at_each_time(operator.matmul, *pair)
    for key in 1, slice(1, None), (0, -1), (..., 2), (slice(None), None):
        assert_as_at_each_time(operator.getitem, tables, key)


def test_what_one_call_would_get_wrong_has_no_rule():
    floats, numbers = Operand(FLOATS, float, True), Operand(FLOATS, np.float64, True)
    unsorted = Operand(np.sin(KNOTS), np.ndarray, False)
    assert at_once(operator.truediv, [floats, Operand(0, int, False)]) is None
    assert at_once(operator.add, [numbers, Operand(2**70, int, False)]) is None
    assert at_once(np.interp, [numbers, unsorted, unsorted]) is None
    assert at_once(int, [numbers]) is None


@pytest.mark.parametrize(
    ("func", "is_copied"),
    [
        (lambda t: int(2 * abs(t)) + float(t), True),
        (lambda t: [int(t + k) for k in range(2)], True),
        (lambda t: isinstance(t, int) + int(t), False),
        (lambda t: [np.zeros(int(t), dtype=int) for _ in range(2)], False),
        (lambda t: int.bit_length(t), False),
        (lambda t: (abs if int is t else round)(t), False),
        (lambda t: map(int, t), False),
        (lambda t: int("11", 2), False),
    ],
)
def test_int_is_replaced_only_where_it_is_called(func, is_copied):
    with for_stand_ins(func) as twin:
        assert (twin is not func) == is_copied


def seasonal(t, x, h, rng):
    day = t % 1 * 365
    in_term = 7 <= day <= 100 or 115 <= day <= 199 or 252 <= day <= 300
    return (0.9 if in_term else 0.5) * x + np.interp(t, KNOTS, KNOTS**2) * rng.normal()


def by_rows(t, x, h, rng):
    k = round(100 * t)
    return 0.5 * x + ROWS[k] @ ROWS[0] + DAILY[int(t)] * DAILY[math.ceil(t)]


@pytest.mark.parametrize("advance", [seasonal, by_rows])
def test_calls_do_not_grow_with_time(advance):
    calls = []

    def count(T):
        model = simulator(advance, nsteps=10, dt=0.1, see=lambda x: dists.Normal(x, 9))
        clock = model._clock
        model._clock = lambda s: calls.append(None) or clock(s)
        fk = pb.Bootstrap(model, np.zeros(T))
        calls.clear()
        templates.forget()
        return fk, outcome(fk, pb.SMC, 20), len(calls)

    fk, ours, few = count(100)
    assert count(200)[2] == few < 100
    assert_same_filter(ours, outcome(fk, particles.SMC, 20))


def test_very_many_branches_on_time_are_still_traced():
    class Flags(AR):
        def PX(self, t, xp):
            return dists.Normal(0.5 * xp + sum(0.1 for k in range(9) if t >> k & 1))

    pf = outcome(pb.Bootstrap(Flags(), np.zeros(9000)), pb.SMC, 2, store_history=False)
    assert not ran_by_calls(pf[0]) and "t >> k & 1" in pf[0].obstacle


class Holiday(AR):
    def PY(self, t, xp, x):
        return dists.Normal(
            x + (10.0 if self.day[t] == self.feast else 0.0), self.noise
        )


@pytest.mark.parametrize("kind", [str, object, "datetime64[D]"])
def test_a_rare_value_in_an_array_of_text_or_dates(kind):
    rare = np.arange(100) == 23
    day = np.where(rare, "2025-12-25", "2025-01-01").astype(kind)
    pf = pb.SMC(fk=pb.Bootstrap(Holiday(day=day, feast=day[23]), 10.0 * rare), N=2000)
    pf.run()
    assert pf.logLt == pytest.approx(AR().posterior(np.zeros(100))[2], abs=0.5)
