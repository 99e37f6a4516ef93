"""A shift that an unsteered filter cannot follow is refused."""

import numpy as np
import pytest

import particles_backward as pb
from benchmarks import shifts
from benchmarks.misses import Scalar
from particles_backward.analyses.series.unseen import missed_shift
from tests.zoo import unsteerable


def problem(outliers):
    y = np.random.default_rng(1).normal(0, 0.5, 60)
    y[outliers] += 6.0
    model, _, solve = shifts.level(y, shifts.outliers(0.5))
    move = lambda xp: unsteerable(model.move(xp))  # noqa: E731
    return Scalar(start=model.start, move=move, see=model.see), y, solve()


def test_a_shift_is_refused():
    model, y, truth = problem(slice(40, 60))
    assert truth.mean[-1] > 5
    paths = pb.smooth_series(model, y[:40])
    states = np.asarray(paths)[np.minimum(np.arange(60), 39)]  # the level stays low
    assert "t=40 to 59 for outliers" in missed_shift(pb.Bootstrap(model, y), states)
    with pytest.raises(RuntimeError, match=r"outliers|too far apart"):
        pb.smooth_series(model, y, tolerance=0.3)


def test_a_true_run_of_outliers_is_not():
    model, y, truth = problem(slice(30, 34))
    errors = (pb.smooth_series(model, y).means() - truth.mean[:, 0]) / truth.sd[:, 0]
    assert np.abs(errors).max() < 0.4
