import pickle

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists

import particles_backward as pb
from benchmarks import hard
from tests import exact
from tests.exact import chain_means
from tests.zoo import AR, OU, Moves, OnlySimulated, Y, chain, unsteerable

pytestmark = pytest.mark.usefixtures("by_particles")

LONG = np.tile(Y, 4)


@pytest.mark.slow
@pytest.mark.parametrize("family", hard.STEERABLE, ids=lambda f: f.__name__)
def test_series_that_defeat_a_plain_filter(family):
    case = hard.case(family)
    paths = pb.smooth_series(case.model, case.y)
    assert paths.method.startswith("look-ahead") and case.error(paths.means()) < 0.1
    assert paths.loglik == pytest.approx(case.loglik, abs=0.3)


def test_the_result():
    y = pd.Series(LONG, pd.date_range("2024-01-01", periods=24))
    paths = pickle.loads(pickle.dumps(pb.smooth_series(AR(), y, 50, rng=1)))
    assert paths.time_index.equals(y.index) and np.shape(paths) == (24, 50)
    assert "Filter: look-ahead, since it learnt" in repr(paths.diagnostics)
    np.testing.assert_array_equal(paths, pb.smooth_series(AR(), LONG, 50, rng=1))
    assert pb.smooth_series(AR(), Y[:1]).loglik == pytest.approx(
        AR().posterior(Y[:1])[2]
    )


class Heavy(AR):
    def PX(self, t, xp):
        return dists.Student(4, 0.8 * xp, 0.7)

    def proposal(self, t, xp, data):
        return dists.Student(4, data[t], 1.2 * self.noise)


class Mixed(Heavy):
    proposal = Heavy.proposal

    def PX(self, t, xp):
        return unsteerable(super().PX(t, xp))


@pytest.mark.parametrize(("noise", "name"), [(0.1, "guided"), (4.0, "plain")])
def test_a_proposal_is_used_if_it_helps(noise, name):
    model, mixed = Heavy(noise=noise), Mixed(noise=noise)
    paths = pb.smooth_series(mixed, LONG, 2000)
    assert paths.method == f"{name} filter, 1 MCMC step"
    assert "cannot steer a Wrapped" in repr(paths.diagnostics)
    grid = np.linspace(-15, 15, 1000)
    W, loglik = exact.grid_smoother(model, LONG, grid)
    assert np.abs(paths.means() - W @ grid).max() < 0.2 * min(noise, 1)
    assert paths.loglik == pytest.approx(loglik, abs=0.5)


def test_models_that_can_only_be_simulated():
    coupled = Moves(
        law=lambda xp: OU().PX(1, xp),
        PY=OU().PY,
        PX0=OU().PX0,
        coupled_transition=OU().coupled_transition,
    )
    paths = pb.smooth_series(coupled, Y, 3000)
    assert paths.method == "coupled filter, pooled ancestors"
    np.testing.assert_allclose(paths.means(), OU().posterior(Y)[0][:, 0], atol=0.1)
    counts = chain(4)
    counts.PX = lambda t, xp: OnlySimulated(chain(4).PX(t, xp))
    paths = pb.smooth_series(counts, LONG + 1, 3000)
    assert paths.method == "plain filter, pooled ancestors"
    np.testing.assert_allclose(paths.means(), chain_means(chain(4), LONG + 1), atol=0.1)
    model = Moves(law=lambda xp: OnlySimulated(AR().PX(1, xp)))
    assert pb.smooth_series(model, Y).method == "plain filter, genealogy"
    with pytest.warns(pb.SmoothingWarning, match="degenerated.*coupled_transition"):
        pb.smooth_series(model, np.tile(Y, 50), 100, tolerance=None)


def test_its_warnings_do_not_point_back_to_it():
    model = Moves(law=lambda xp: unsteerable(dists.Laplace(xp, 0.03)))
    with pytest.warns(pb.SmoothingWarning, match="missed the posterior") as caught:
        pb.smooth_series(model, np.repeat([0.0, 6.0], 100), tolerance=None)
    assert not [w for w in caught if "smooth_series" in str(w.message)]
    assert "since the look-ahead filter cannot steer a Wrapped" in str(
        caught[0].message
    )
