import sys
from unittest.mock import Mock

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from particles_backward.analyses.series import choice
from particles_backward.base.sampling import global_stream
from particles_backward.filters import kalman
from particles_backward.reading.facts.linear_part import NotLinear
from tests.tools import SEED

matplotlib.use("Agg")

# No deadline, since a first example may compile.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    with global_stream(SEED):  # it seeds numba's stream too
        np.random.seed(SEED)
        yield


@pytest.fixture
def by_particles(monkeypatch):
    """Withhold Kalman filters, so that linear models can test the other routes."""
    monkeypatch.setattr(choice, "RaoBlackwell", Mock(side_effect=NotLinear))
    monkeypatch.setattr(kalman, "find_linear_part", Mock(side_effect=NotLinear))


@pytest.fixture(autouse=True)
def figures_are_closed():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
