"""Missing observations."""

from functools import partial

import numpy as np
import pytest
from particles import distributions as dists
from particles import kalman
from scipy import stats

import particles_backward as pb
from particles_backward.reading.calls.observations import log_likelihood
from tests import exact
from tests.tools import assert_agrees, assert_smooths, run
from tests.zoo import AR, OU, Lagged, Y

GAPS = np.where([1, 0, 1, 1, 0, 1], np.nan, Y)
x = np.array([-1.0, 0.0, 2.0])


def check(fk, posterior, collector):
    assert_smooths(partial(run, fk, 1500), posterior, pb.smooth, collector)
    ratios = [np.exp(run(fk, 500).logLt - posterior[2]) for _ in range(30)]
    assert_agrees(ratios, 1.0, within=0.2)


@pytest.mark.parametrize(
    ("fk_class", "model", "collector"),
    [
        (pb.Bootstrap, AR(), pb.IMHP),
        (pb.GuidedPF, AR(), pb.IMHP),
        (pb.GuidedPF, Lagged(), pb.IMHP),
        (pb.CoupledBootstrap, OU(nsteps=3), pb.ITRC),
    ],
)
def test_a_gap_carries_no_information(fk_class, model, collector):
    check(fk_class(ssm=model, data=GAPS), model.posterior(GAPS), collector)


@pytest.mark.parametrize("fk_class", [pb.Bootstrap, pb.GuidedPF])
def test_two_sensors_that_take_turns(fk_class):
    y = np.column_stack([Y, -Y])
    y[::2, 0] = y[1:4:2, 1] = y[2] = np.nan
    eye = np.eye(2)
    model = kalman.MVLinearGauss(0.6 * eye, eye, eye + 0.2, eye + 0.6, cov0=eye)
    check(fk_class(ssm=model, data=y), exact.linear_posterior(model, y), pb.IMHP)


@pytest.mark.parametrize(
    "dist",
    [
        dists.IndepProd(dists.Poisson(2.0), dists.Normal(x, 2.0)),
        dists.MvNormal(
            np.column_stack([-x, x]), np.array([5.0, 2]), np.eye(2) / 2 + 0.5
        ),
        dists.VaryingCovNormal(
            np.column_stack([-x, x]), np.tile([[3.0, 1], [1, 4]], (3, 1, 1))
        ),
    ],
)
def test_a_partly_missing_vector_is_marginalised(dist):
    found = log_likelihood(dist, [np.nan, 0.5], 3, 0)
    np.testing.assert_allclose(found, stats.norm.logpdf(0.5, x, 2.0))


@pytest.mark.parametrize("y", [np.nan, 0.5])
def test_informative_gaps_keep_their_meaning(y):
    dist = dists.MixMissing(pmiss=np.array([0.1, 0.5, 0.9]), base_dist=dists.Normal(x))
    expected = dist.pmiss if np.isnan(y) else (1 - dist.pmiss) * stats.norm.pdf(y, x)
    np.testing.assert_allclose(log_likelihood(dist, y, 3, 0), np.log(expected))


@pytest.mark.parametrize("y", [np.nan, 0.5])
def test_a_flat_law_carries_no_information(y):
    assert not log_likelihood(dists.FlatNormal(x), y, 3, 0).any()


def test_counts_with_gaps():
    dist = dists.Categorical(np.array([[0.2, 0.8], [0.5, 0.5], [0.9, 0.1]]))
    np.testing.assert_allclose(log_likelihood(dist, 1.0, 3, 0), np.log([0.8, 0.5, 0.1]))
    assert not log_likelihood(dist, np.nan, 3, 0).any()


def test_a_law_that_reads_gaps_is_asked_whether_it_means_to():
    class Censored(dists.ProbDist):
        def logpdf(self, y):
            return stats.norm.logpdf(y, x) if y > 0 else stats.norm.logcdf(0, x)

    with pytest.raises(ValueError, match="handles_missing"):
        log_likelihood(Censored(), np.nan, 3, 0)
    Censored.handles_missing = True
    assert log_likelihood(Censored(), np.nan, 3, 0).all()
    Censored.handles_missing = False
    assert not log_likelihood(Censored(), np.nan, 3, 0).any()


def test_a_law_that_cannot_be_marginalised():
    class Joint(dists.ProbDist):
        def logpdf(self, y):
            return -np.hypot(y[0] - x, y[1])

    with pytest.raises(ValueError, match="t=4 is partly missing"):
        log_likelihood(Joint(), [np.nan, 0.5], 3, 4)
