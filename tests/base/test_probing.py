import numpy as np
import pytest

from particles_backward.base.probing import call_without_xp, never_reads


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
    lambda t, xp, x: np.asarray(xp, dtype=float),
    lambda t, xp, x: xp.copy() if isinstance(xp, np.ndarray) else x,
    lambda *args: args[1] - args[2],
    lambda t, xp, x: locals()["xp"] * 2,
    swallows,
]


@pytest.mark.parametrize("func", READERS)
def test_any_use_of_the_previous_state_is_seen(func):
    assert not never_reads(func, 1)
    assert call_without_xp(func, 1, np.ones(3)) is None


def test_functions_that_ignore_it():
    assert never_reads(lambda t, xp, x: x + t, 1)
    value = call_without_xp(lambda t, xp, x: x if xp is None else 2 * x, 1, np.ones(3))
    assert list(value) == [2, 2, 2]
