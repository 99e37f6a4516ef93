import numpy as np
import pytest

import particles_backward as pb
from particles_backward.analyses.series.pooling import Pool
from particles_backward.results.report import Diagnostics

M = 4000


def pooled(centres, logliks):
    pool = Pool(M, M)
    for centre, loglik in zip(centres, logliks):
        states = centre + np.random.normal(size=(3, M))
        indices = np.tile(np.arange(M, dtype=np.int32), (3, 1))
        run = pb.Trajectories(states, indices, Diagnostics.blank(3, None))
        run.loglik = loglik
        pool.add(run)
    return pool


def test_runs_count_as_their_likelihoods():
    likelihoods = np.array([1.0, 4.0, 2.0, 3.0])
    paths = pooled([0, 100, 200, 300], np.log(likelihoods)).paths(M // 2, None)
    runs = np.rint(paths[0] / 100).astype(int)
    np.testing.assert_allclose(
        np.bincount(runs) / len(runs), likelihoods / 10, atol=0.03
    )
    np.testing.assert_array_equal(paths.indices[0] // M, runs)
    assert paths.loglik == pytest.approx(np.log(2.5))


def test_paths_may_come_in_batches():
    def pool_of(size):
        np.random.seed(1)
        pool = Pool(M, M)
        for loglik in 0.0, 0.5, -1.0:
            states, report = np.random.normal(size=(3, M)), Diagnostics.blank(3, None)
            first, *more = (
                pb.Trajectories(part, (part > 0).astype(np.int32), report)
                for part in np.split(states, range(size, M, size), axis=1)
            )
            first.loglik = loglik
            pool.add(first, more=more)
        return pool.paths(M, None)

    whole, parts = pool_of(M), pool_of(1500)
    np.testing.assert_array_equal(whole, parts)
    np.testing.assert_array_equal(whole.indices, parts.indices)
    np.testing.assert_allclose(whole.mc_stderr, parts.mc_stderr, rtol=1e-9)


def test_one_run_that_outweighs_the_others_is_no_agreement():
    errors = pooled([0, 3, 3, 3], [0.0, -50.0, -50.0, -50.0]).errors()
    assert errors.overall == pytest.approx(1.5, rel=0.05)


def test_runs_that_agree_have_the_error_of_independent_draws():
    errors = pooled([0] * 40, [0.0] * 40).errors()
    np.testing.assert_allclose(errors.means, M**-0.5, rtol=0.03)


def test_a_run_that_died_leaves_the_error_unknown():
    pool = pooled([0, 0, 0], [0.0] * 3)
    pool.add_death(1)
    assert pool.errors().overall == np.inf
    assert pool.loglik == pytest.approx(np.log(3 / 4))
