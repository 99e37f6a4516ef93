"""A program repeats the code that it was traced from, or there is no program."""

from types import MethodType

import numpy as np
import pytest

from particles_backward.base.arrays import coordinates
from particles_backward.reading.calls.methods import call
from particles_backward.tracing import templates
from particles_backward.tracing.journal import consulted
from particles_backward.tracing.program import evaluate
from particles_backward.tracing.recording import trace
from particles_backward.tracing.symbols import Symbol
from particles_backward.tracing.tape import Untraceable

from .random_code import IDIOMS, NAMES, TRAPS, Owner, T, rarely, with_parameters, write

EXTREMES = [0.0, -0.0, 1.0, -1.0, 2.0, 1e-310, 1e-200, 1e200, -1e200, 800.0, -800.0]


def build(seed, trap=0, names=None):
    rng, parameters = np.random.default_rng(seed), names is not None
    names = {} if names is None else names
    source = write(rng, trap, parameters)
    names.update(NAMES, __name__="model")
    exec(source, names)

    @consulted
    def func(owner, t, X):
        return call(lambda t, X: names["f"](owner, t, X), t, X, copies=True)

    X = rng.normal(size=(300, 3))
    X[100:] = np.where(
        rng.random((200, 3)) < 0.5, rng.choice(EXTREMES, (200, 3)), X[100:]
    )
    return func, X, source


@pytest.mark.parametrize("batch", range(4))
@np.errstate(all="ignore")
def test_programs_repeat_their_code(batch):
    compared = 0
    for seed in range(50 * batch, 50 * batch + 50):
        func, X, source = build(seed)
        try:
            program = trace(func, [Owner()], range(1, T), [X]).program
        except Untraceable as refusal:
            # The check against a real call is a last resort, which no rule should need.
            assert "differs from its record" not in str(refusal), source
            continue
        for t in range(1, T):
            out = np.empty((1, len(X), 6))
            if evaluate(program, t, 0, X[None], out):
                real = np.hstack([coordinates(a) for a in func(Owner(), t, X)])
                np.testing.assert_allclose(out[0], real, rtol=1e-12, err_msg=source)
                compared += 1
    assert compared > 0.8 * 50 * (T - 1)


# Among these are the special values of a trace, and values that coincide.
PARAMETERS = [
    (0.3, 0.7, 4),
    (0.4, 0.6, 4),
    (-0.8, 2.0, 4),
    (0.0, 1.0, 1),
    (0.5, 0.5, 4),
]
PARAMETERS += [(0.2, 0.9, 7), (0.35, 0.75, 4), (-0.7, 2.0, 4)]


@pytest.mark.parametrize("batch", range(3))
@np.errstate(all="ignore")
def test_one_trace_serves_other_parameters(batch, monkeypatch):
    recalled, compared, recall = [], 0, templates.recall

    def counting(*args):
        recalled.append(recall(*args))
        return recalled[-1]

    monkeypatch.setattr(templates, "recall", counting)
    for seed in range(25 * batch, 25 * batch + 25):
        func, X, source = build(seed, names=(names := {}))
        for theta in PARAMETERS:
            owner = with_parameters(names, *theta)
            try:
                program = trace(func, [owner], range(1, T), [X]).program
            except Untraceable as refusal:
                assert "differs from its record" not in str(refusal), source
                continue
            for t in range(1, T):
                if evaluate(program, t, 0, X[None], out := np.empty((1, len(X), 6))):
                    real = np.hstack([coordinates(a) for a in func(owner, t, X)])
                    np.testing.assert_allclose(out[0], real, 1e-12, err_msg=source)
                    compared += 1
    assert compared > 0.7 * 25 * len(PARAMETERS) * (T - 1)
    assert sum(map(bool, recalled)) > 25 * 3


@pytest.mark.parametrize("idiom", IDIOMS)
def test_code_that_asks_what_an_input_is(idiom):
    names = {**NAMES, "__name__": "model"}
    exec(f"def f(self, t, X): return (X + 1.0 * ({idiom}),)", names)

    def func(owner, t, X):
        return call(MethodType(names["f"], owner), t, X)

    program, out = trace(func, [Owner()], range(1, T), [np.ones(1)]).program, np.ones(8)
    assert evaluate(program, 1, 0, np.zeros((8, 1, 1)), out.reshape(8, 1, 1))
    real = [func(Owner(), t, 0.0)[0] for t in range(1, T)]
    assert len(set(real)) > 1 and list(out) == real


def test_a_record_is_checked_where_its_inputs_differ():
    def func(owner, t, X):  # its record is wrong, but that shows at one time only
        factor = 1.0 if isinstance(X, Symbol) else 2.0
        return call(lambda t, X: (X + factor * owner.u[t],), t, X)

    owner = Owner()
    owner.u = np.array(rarely(1.0, 0.0))
    with pytest.raises(Untraceable, match="at t=4 a call differs"):
        trace(func, [owner], range(1, T), [np.ones(1)])


@pytest.mark.parametrize("trap", range(1, len(TRAPS) + 1), ids=TRAPS)
def test_traps_are_refused(trap):
    for seed in range(4):
        func, X, _ = build(seed, trap)
        with pytest.raises(Untraceable):
            trace(func, [Owner()], range(1, T), [X])


@pytest.mark.parametrize("before", range(2))
def test_a_normal_that_numpy_has_in_store_counts_as_a_draw(before):
    def func(owner, t, X):
        return call(lambda t, X: (X + (np.random.normal() > 9),), t, X)

    np.random.normal(size=before)
    with pytest.raises(Untraceable, match="draws random"):
        trace(func, [Owner()], range(1, T), [np.ones(1)])


@pytest.mark.parametrize("test", [np.isfinite, np.isinf, np.isnan, np.logical_not])
@np.errstate(all="ignore")
def test_predicates_of_special_values(test):
    def func(owner, t, X):
        return (test(X[:, 0] / X[:, 1]),)

    X = np.array([[a, b] for a in (1.0, -1.0, 0.0) for b in (2.0, 0.0)])
    program, out = trace(func, [Owner()], range(1, 2), [X[:1]]).program, np.empty(6)
    assert evaluate(program, 1, 0, X[None], out.reshape(1, 6, 1))
    np.testing.assert_array_equal(out, func(None, 1, X)[0])


def test_whole_numbers_too_large_for_floats_are_left_to_the_real_code():
    def func(owner, t, X):
        k = X.astype(int)
        return ((k * k + 1) % 2,)

    program, out = (
        trace(func, [Owner()], range(1, 2), [np.ones(1)]).program,
        np.empty(1),
    )
    for k, plays in (2.0, True), (2.0**30, False):
        X = np.full((1, 1, 1), k)
        assert evaluate(program, 1, 0, X, out.reshape(1, 1, 1)) == plays
