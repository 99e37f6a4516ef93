import numpy as np
import pytest
from particles import distributions as dists
from scipy import stats

from particles_backward.base.sampling import (
    draw_within,
    global_stream,
)
from particles_backward.reading.laws.dispatch import rvs
from tests.tools import SEED, assert_law


def test_categorical_draws_are_independent_and_follow_the_weights():
    W = np.array([0.0, 3, 1, 0, 0.2, 5, 0])
    draws = draw_within(W, np.array([0, 7]), np.zeros(200_000, int), 7)
    assert_law(np.bincount(7 * draws[::2] + draws[1::2], minlength=49), np.outer(W, W))


def test_draws_within_groups():
    w, start = np.array([1.0, 2, 0, 4, 4, 1]), np.array([0, 3, 4, 6])
    draws = draw_within(w, start, np.tile([0, 1, 2], 20_000), 7)
    assert_law(np.bincount(draws), [1 / 3, 2 / 3, 0, 1, 0.8, 0.2])


def test_normals_tails_included():
    z = rvs(dists.Normal(), 5_000_000)
    edges = np.concatenate([[-np.inf], np.linspace(-4.4, 4.4, 89), [np.inf]])
    assert_law(np.histogram(z, edges)[0], np.diff(stats.norm.cdf(edges)))
    assert abs(np.mean(z[1:] * z[:-1])) < 5 / np.sqrt(len(z))


def test_a_seeded_block_leaves_the_global_stream_alone():
    expected = np.random.RandomState(SEED).rand()
    with pytest.raises(KeyError), global_stream(3):
        np.random.rand()
        raise KeyError
    assert np.random.rand() == expected
