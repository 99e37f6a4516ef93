import numpy as np
import pytest

from particles_backward.analyses.parameters.likelihood import best_filters
from particles_backward.analyses.parameters.space import read_start
from particles_backward.reading.data.table import read_series
from tests import exact
from tests.analyses.mle import cases
from tests.tools import simulate
from tests.zoo import Offset


def test_steering_follows_parameters_that_move_the_states_far():
    y = simulate(Offset(offset=0.0), 100)
    filters = best_filters(*read_start(Offset, {"offset": 0.0}, None), read_series(y))
    level, variance = filters.spread(np.array([0.6]), 1500, 24)
    truth = exact.grid_smoother(Offset(offset=0.6), y, np.linspace(-6, 6, 300))[1]
    assert filters.twisted and variance < 0.3 and level == pytest.approx(truth, abs=0.5)


@pytest.mark.parametrize("family", [cases.volatility, cases.diffusion, cases.epidemic])
def test_a_run_leaves_no_trace_on_the_next(family):
    case = family()
    space, u = read_start(case.Model, case.near, None)
    filters = best_filters(space, u, read_series(case.y))
    assert filters.twisted and filters.run(u, 0)[0] == filters.run(u, 0)[0]
