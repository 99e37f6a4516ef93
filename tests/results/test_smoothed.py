import pickle

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists

import particles_backward as pb
from particles_backward.results.marginals import Marginals
from particles_backward.results.report import Diagnostics
from tests.tools import bootstrap, product, run, simulate
from tests.zoo import AR, CalledLagged, Lagged, Y


@pytest.fixture
def paths():
    model = pb.models.Guarniero()
    return pb.smooth(bootstrap(model, simulate(model, 5)), 40)


def test_trajectories_stand_in_for_a_list(paths):
    x = np.asarray(paths)
    assert len(paths) == 5 and x.shape == (5, 40, 2)
    np.testing.assert_array_equal(list(paths), x)
    np.testing.assert_array_equal(paths[1:3], x[1:3])
    np.testing.assert_array_equal(paths[-1], x[4])
    np.testing.assert_allclose(np.mean(paths, axis=1), paths.means())
    np.array(paths)[:] = 0
    assert np.all(paths)


def test_quantiles_and_additive_sums(paths):
    x = np.array(paths)
    for q in 0.3, [0.1, 0.9]:
        np.testing.assert_allclose(paths.quantiles(q), np.quantile(x, q, axis=1))
    np.testing.assert_allclose(
        paths.additive(product), (x[1:] * x[:-1]).sum(axis=0).mean(axis=0)
    )
    with pytest.raises(ValueError, match="from 0 to 1"):
        paths.quantiles(95)


def test_weighted_quantiles():
    X, W = [np.array([3, 1, 2, 0])], np.array([[0.2, 0.5, 0.3, 0.0]])
    found = Marginals(X, W, Diagnostics(np.zeros(1), np.zeros(1)))
    assert list(found.quantiles([0, 0.4, 0.6, 1])[:, 0]) == [1, 1, 2, 3]
    assert found.means() == pytest.approx([1.7])


def test_tables(paths):
    table = paths.to_pandas()
    np.testing.assert_allclose(table["x[1]", "mean"], paths.means()[:, 1])
    np.testing.assert_allclose(table["x[0]", "97.5%"], paths.quantiles(0.975)[:, 0])
    scalar = pb.marginals(bootstrap(AR(), Y)).to_pandas(q=0.5)
    assert list(scalar) == ["mean", "50%"]


@pytest.mark.parametrize("smoother", [pb.smooth, pb.marginals])
def test_pickling(smoother):
    result = smoother(bootstrap(AR(), Y))
    copy = pickle.loads(pickle.dumps(result))
    assert copy.to_pandas().equals(result.to_pandas())
    assert repr(copy.diagnostics) == repr(result.diagnostics)


SMOOTHERS = {
    "series": lambda model, y: pb.smooth_series(model, y, 8000),
    "offline": lambda model, y: pb.smooth(run(pb.Bootstrap(model, y), 8000, pb.SMC)),
    "posterior": lambda model, y: (
        pb.sample_posterior(
            type(model), {"rho": dists.Normal(0.8, 1e-3)}, y, 1000, 1
        ).paths
    ),
}


@pytest.mark.parametrize(
    "smoother",
    [
        pytest.param(f, id=k, marks=[pytest.mark.slow] * (k == "posterior"))
        for k, f in SMOOTHERS.items()
    ],
)
@pytest.mark.parametrize("model", [Lagged(), CalledLagged()], ids=["traced", "called"])
def test_observations_fill_gaps(smoother, model):
    y = pd.Series(np.where(np.arange(6) == 3, np.nan, Y), range(1990, 1996))
    paths = smoother(model, y)
    seen, x = paths.observations(), np.asarray(paths)
    lags = 1.2 * (np.arange(6) % 2)[:, None] * np.roll(x, 1, axis=0)
    noise = np.asarray(seen) - x + lags
    np.testing.assert_allclose(np.cov(noise), 0.64 * np.eye(6), atol=0.09)
    mean = model.posterior(y.to_numpy())[0][:, 0]
    assert seen.to_pandas().loc[1993, "mean"] == pytest.approx(
        mean[3] - 1.2 * mean[2], abs=0.12
    )
    assert seen.plot(observations=True).get_ylabel() == "y"


def test_observations_of_counts_and_of_pickled_paths():
    model = AR(PY=lambda t, xp, x: dists.Poisson(np.exp(x)))
    paths = pb.smooth(run(pb.Bootstrap(model, np.arange(8)), 2000, pb.SMC))
    stored = pickle.loads(pickle.dumps(paths))
    with pytest.raises(ValueError, match="Pass it as ssm"):
        stored.observations()
    seen = stored.observations(model, rng=1)
    np.testing.assert_array_equal(seen, paths.observations(rng=1))
    assert seen[0].dtype.kind == "i"
    np.testing.assert_allclose(seen.means(), np.exp(paths).mean(axis=1), rtol=0.1)
