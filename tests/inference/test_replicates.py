import itertools

import joblib
import numpy as np
import pytest
from dask import distributed

import particles_backward as pb
from tests.tools import bootstrap
from tests.zoo import AR, Y


def means():
    return pb.ffbs_mcmc(bootstrap(AR(), Y, resampling="ssp")).means()


def failing(error, at):
    calls = itertools.count()

    def func():
        if next(calls) == at:
            raise error("on purpose")
        return np.random.rand()

    return func


def test_error_bars_cover_the_exact_answer():
    runs = pb.replicate(means, 40)
    assert runs.values.shape == (40, 6) and len(set(runs.values[:, 0])) == 40
    np.testing.assert_allclose(runs.stderr, runs.values.std(axis=0, ddof=1) / 40**0.5)
    assert np.all(np.abs(runs.mean - AR().posterior(Y)[0][:, 0]) < 5 * runs.stderr)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_do_not_change_the_values(backend):
    serial = pb.replicate(means, 6, rng=2).values
    with joblib.parallel_config(backend=backend, n_jobs=2):
        np.testing.assert_array_equal(pb.replicate(means, 6, rng=2).values, serial)


def test_a_dask_cluster():
    def on_a_worker():
        return np.append(means(), distributed.get_worker().name)

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        values = pb.replicate(on_a_worker, 8, rng=2).values
    np.testing.assert_array_equal(values[:, :-1], pb.replicate(means, 8, rng=2).values)


def test_the_global_seed():
    first, second = (pb.replicate(np.random.rand, 3).values for _ in range(2))
    np.random.seed(1)
    assert list(pb.replicate(np.random.rand, 3).values) == list(first) != list(second)


def test_a_failed_run_loses_no_other():
    with pytest.warns(pb.SmoothingWarning, match="1 of 4 runs failed"):
        runs = pb.replicate(failing(KeyError, 1), 4, rng=1)
    assert list(runs.values) == list(
        pb.replicate(np.random.rand, 4, rng=1).values[[0, 2, 3]]
    )
    assert "on purpose" in runs.failures[1]
    with pytest.raises(RuntimeError, match="Every run failed"):
        pb.replicate(failing(KeyError, 0), 1)


def test_ctrl_c_keeps_the_finished_runs():
    with pytest.raises(KeyboardInterrupt) as caught:
        pb.replicate(failing(KeyboardInterrupt, 2), 4)
    assert len(caught.value.replicates.values) == 2


def test_a_workers_warning_arrives_once():
    with pytest.warns(pb.SmoothingWarning, match="collapsed") as caught:
        pb.replicate(lambda: pb.ffbs_genealogy(bootstrap(AR(), [50.0])).means(), 4, 2)
    assert len(caught) == 1


def test_runs_that_are_all_the_same():
    with pytest.warns(pb.SmoothingWarning, match="same value"):
        pb.replicate(lambda: np.random.seed(0) or np.random.rand(), 3)


def test_values_that_are_not_numbers(capsys):
    runs = pb.replicate(dict, 2, progress=True)
    assert runs.values == [{}, {}] and "2/2" in capsys.readouterr().err
    with pytest.raises(TypeError, match="no mean"):
        _ = runs.mean
