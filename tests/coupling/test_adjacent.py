import numpy as np
import pytest
from scipy.special import softmax

from particles_backward.coupling import adjacent_resample
from particles_backward.coupling.adjacent import adjacent_order, neighbours, ranker
from particles_backward.coupling.hilbert import _curve_positions
from tests.tools import assert_law


def curve_order(X):
    """With no copies, the walk follows the curve."""
    return adjacent_order(ranker(), X, 1)


@pytest.mark.parametrize("n", [1, 2, 100, 5000])
def test_scalars_are_sorted_exactly(n):
    X = np.random.randn(n, 1) * 10.0 ** np.random.randint(-200, 200, (n, 1))
    np.testing.assert_array_equal(curve_order(X), np.argsort(X[:, 0]))


@pytest.mark.parametrize("d", [1, 2, 9])
@pytest.mark.parametrize("values", [[1.0], [0.0, np.nan, np.inf], [-1e308, 1e308]])
def test_any_states_get_an_order(d, values):
    order = curve_order(np.random.choice(values, (50, d)))
    assert sorted(order) == list(range(50))


def test_pairs_are_close_and_distinct_even_when_states_repeat():
    X = np.repeat(np.random.randn(1000, 2), 2, axis=0)
    A = adjacent_resample(X, softmax(0.5 * np.random.randn(2000)))
    distance = np.linalg.norm(X[A[::2]] - X[A[1::2]], axis=1)
    assert np.mean(distance > 0) > 0.97 and np.median(distance) < 0.2


def test_it_starts_at_a_particle_that_has_offspring():
    assert list(adjacent_resample(np.arange(3.0), [0, 2 / 3, 1 / 3])) == [1, 2, 1]


@pytest.mark.parametrize("d", [2, 3])
def test_the_curve_steps_between_adjacent_cells(d):
    cells = np.array(list(np.ndindex((8,) * d)))
    squashed = (cells + 0.5) / 4 - 1
    positions = _curve_positions((squashed / (1 - np.abs(squashed))).T, 3)
    assert np.all(
        np.abs(np.diff(cells[np.argsort(positions)], axis=0)).sum(axis=1) == 1
    )


@pytest.mark.parametrize(
    ("d", "rank", "gain"), [(3, 2, 0.15), (40, 40, 0.98), (70, 3, 0.35)]
)
def test_the_order_beats_chance_with_a_constant_coordinate(d, rank, gain):
    X = np.random.randn(4000, rank) @ np.random.randn(rank, d)
    X[:, 0] = 3.0

    def length(order):
        return np.linalg.norm(np.diff(X[order], axis=0), axis=1).mean()

    assert length(curve_order(X)) < gain * length(np.arange(4000))


def test_a_partner_and_its_particle_are_exchangeable():
    X, W = np.array([0.0, 1, 1, 2, 3, 4]), np.array([0.1, 0.2, 0.1, 0.35, 0.25, 0])
    A = np.random.choice(6, 200_000, p=W)
    B = neighbours(ranker(), X[:, None], W, A, 1)
    assert_law(np.bincount(B, minlength=6), W)
    joint = np.bincount(6 * A + B, minlength=36).reshape(6, 6) / len(A)
    np.testing.assert_allclose(joint, joint.T, atol=0.004)
    assert np.mean(X[A] != X[B]) > 0.5


@pytest.mark.parametrize("W", [[0, 0], [1], [1, -1], [1, np.nan]])
def test_bad_weights(W):
    with pytest.raises(ValueError, match="W must"):
        adjacent_resample(np.zeros(2), W)
