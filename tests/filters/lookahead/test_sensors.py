"""Several sensors with outliers, against their known loadings and against grids."""

import numpy as np
import pytest
from particles import distributions as dists

import particles_backward as pb
from benchmarks import shifts
from benchmarks.misses import Scalar
from particles_backward.filters.lookahead.search import Search
from particles_backward.reading.data.series import series_of

LOADINGS = np.array([[1.0, 50.0, 0.0], [1.0, -20.0, 3.0]])


def test_the_loadings_are_found_whatever_the_units():
    model = Scalar(
        start=dists.MvNormal(np.zeros(3), scale=np.array([1, 0.02, 0.5])),
        move=lambda xp: dists.MvNormal(0.9 * xp, scale=np.array([0.1, 0.002, 0.05])),
        see=lambda x: dists.IndepProd(
            *(dists.Student(4.0, x @ h, 0.5) for h in LOADINGS)
        ),
    )
    y = np.random.normal(0, 0.5, (40, 2))
    y[3:6, 0] += 5
    y[-6:-3, 1] += 5
    sensors = Search(model, series_of(pb.Bootstrap(model, y))).sensors
    assert sensors.is_seen.sum() == 2
    changes = np.abs(sensors.moves @ LOADINGS.T)
    seen = np.sort(changes[sensors.is_seen], axis=1)
    assert (seen[:, 0] < 0.02 * seen[:, 1]).all()
    assert sorted(changes[sensors.is_seen].argmax(axis=1)) == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "series"),
    [
        *((shifts.late_mixed_levels, series) for series in (30, 39, 42, 76)),
        (shifts.sensors_in_conflict, 97),
    ],
)
def test_a_mode_that_takes_only_some_of_the_shifts(family, series):
    model, y, solve = shifts.problem(family, series)
    truth, paths = solve(), pb.smooth_series(model, y, rng=series)
    means = paths.means().reshape(truth.mean.shape)
    # A missed mode gives 1 to 50 sd, and takes 0.8 or more from the log-likelihood.
    assert np.abs((means - truth.mean) / truth.sd).max() < 0.6
    assert abs(paths.loglik - truth.loglik) < max(0.3, 4 * paths.loglik_stderr)
