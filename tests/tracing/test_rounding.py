"""Our exp and log take NumPy's place only where the last bit is of no account."""

import numpy as np
import pytest
from particles import distributions as dists

from particles_backward.reading.laws.dispatch import logpdf
from particles_backward.tracing import interpreter as ops
from particles_backward.tracing import roughly, trace
from particles_backward.tracing.program import evaluate

EDGES = [0.0, -0.0, 1.0, 5e-324, 1e-310, 699.9, 709.7, 710, 745, 746, 1e308, np.inf]
X = np.concatenate([EDGES, np.random.default_rng(1).lognormal(0, 3, 3000), [np.nan]])
X = np.concatenate([X, -X])


def played(func):
    program = trace(lambda _, t, x: [func(x)], [None], range(1, 3), [np.ones(2)])[0]
    out = np.empty((1, len(X), 1))
    assert evaluate(program, 1, 0, X.reshape(out.shape), out)
    return out.ravel(), {ops.EXP, ops.LOG, ops.UNDO} & set(program.code[:, 0])


@pytest.mark.parametrize(
    ("func", "near_zero"),
    [(np.exp, 1e-323), (np.log, 0), (lambda x: np.log(np.exp(x)), 3e-16)],
)
@np.errstate(all="ignore")
def test_they_hold_on_the_whole_line(func, near_zero):
    found, ours = played(lambda x: roughly(func(x)))
    assert ours
    np.testing.assert_allclose(found, func(X), rtol=1e-15, atol=near_zero)


@pytest.mark.parametrize(
    "func",
    [
        np.exp,
        lambda x: roughly(np.floor(np.exp(np.log(x)))),
        lambda x: roughly(np.where(np.exp(np.log(x)) < x, 0.0, 1.0)),
        lambda x: logpdf(dists.Dirac(np.exp(np.log(x))), x, x.shape[0]),
    ],
    ids=["a result", "a whole part", "a comparison", "an atom"],
)
@np.errstate(all="ignore")
def test_what_could_jump_is_as_numpy_has_it(func):
    found, ours = played(func)
    assert not ours
    np.testing.assert_array_equal(found, func(X))


def test_a_count_with_a_log_link_has_both():
    _, ours = played(lambda x: logpdf(dists.Poisson(np.exp(x)), 3, x.shape[0]))
    assert len(ours) == 2
