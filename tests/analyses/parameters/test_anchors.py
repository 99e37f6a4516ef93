import numpy as np
import pytest
from particles import distributions as dists
from scipy import special

from particles_backward.analyses.parameters.anchors import AnchoredFilters
from particles_backward.analyses.parameters.likelihood import best_filters
from particles_backward.analyses.parameters.space import read_start
from particles_backward.reading.data.table import read_series
from tests.zoo import AR, Y


def model(rho):
    if rho == 0.7:
        return AR(rho=rho, noise=0.2, PX=lambda t, xp: dists.Laplace(rho * xp))
    return AR(rho=rho, noise=0.2)


@pytest.fixture
def filters(by_particles):
    np.random.seed(1)
    learning = best_filters(*read_start(model, {"rho": 0.5}, None), read_series(Y))
    assert learning.twisted
    return AnchoredFilters(learning, np.random.normal(0.5, 0.3, (100, 1)))


def borrows(filters, rho):
    twisting = filters.at(np.array([rho])).twisting
    return any(twisting is fk.twisting for fk in filters.lenders)


def test_a_twisting_is_borrowed_only_nearby_and_for_the_same_noise(filters):
    filters.reach = 1.0
    assert borrows(filters, 0.5) and borrows(filters, 0.69)
    assert not borrows(filters, 3.0) and not borrows(filters, 0.7)


def test_the_likelihood_is_unbiased_with_a_poor_twisting(filters):
    filters.reach = np.inf
    values = [filters.run(np.array([-0.8]), 5)[0] for _ in range(1000)]
    mean = special.logsumexp(values) - np.log(1000)
    assert borrows(filters, -0.8) and np.std(values) > 0.2
    assert mean == pytest.approx(model(-0.8).posterior(Y)[2], abs=0.08)
