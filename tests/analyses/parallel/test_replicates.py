import itertools
import pickle
import random
from functools import partial

import joblib
import numpy as np
import pytest
from dask import distributed
from scipy import stats

import particles_backward as pb
from particles_backward.analyses.parallel.tasks import run_tasks
from tests.analyses.parallel import noise
from tests.tools import SEED, bootstrap
from tests.zoo import AR, Y


def means():
    return pb.ffbs_mcmc(bootstrap(AR(), Y, resampling="ssp")).means()


def assert_no_mean(runs, cause):
    assert len(runs.values) > 1 and "mean" not in repr(runs)
    for name in "mean", "stderr":
        with pytest.raises(ValueError, match=cause):
            getattr(runs, name)


def failing(error, at):
    calls = itertools.count()

    def func():
        if next(calls) == at:
            raise error("on purpose")
        return np.random.rand()

    return func


@pytest.mark.slow
def test_error_bars_cover_the_exact_answer():
    runs = pb.replicate(means, 40)
    assert runs.values.shape == (40, 6) and len(set(runs.values[:, 0])) == 40
    np.testing.assert_allclose(runs.stderr, runs.values.std(axis=0, ddof=1) / 40**0.5)
    assert np.all(np.abs(runs.mean - AR().posterior(Y)[0][:, 0]) < 5 * runs.stderr)


def many_sources():
    """Return a function that draws uniforms in many ways, and its own generators."""
    own = [np.random.default_rng(0) for _ in range(5)]
    own += [np.random.RandomState(0), random.Random(0), np.random.PCG64(0)]
    closed, default, bound, attribute, shared, legacy, plain, bits = own
    law, rand, builtin = stats.uniform, np.random.rand, random.random
    frozen = stats.uniform()
    frozen.random_state = np.random.RandomState(np.random.Philox(0))
    with_argument = partial(lambda rng: rng.random(), bound)

    class Model(AR):
        source = shared

        def draw(self):
            return [self.rng.random(), self.source.random()]

    model = Model(rng=attribute)

    def func(rng=default):
        return [
            *(random.random(), builtin(), np.random.rand(), law.rvs(), rand()),
            *(closed.random(), rng.random(), with_argument(), *model.draw()),
            *(stats.norm.cdf(legacy.randn()), plain.random(), frozen.rvs()),
            *(np.random.Generator(bits).random(), noise.draw()),
            stats.qmc.Sobol(1, seed=closed).random(1).item(),
        ]

    return func, [*own, noise.RNG]


def test_every_generator_is_reseeded_and_put_back():
    func, own = many_sources()
    own[5].randn()  # it now holds a spare normal
    before = pickle.dumps([own, random.getstate(), np.random.get_state()])
    values = pb.replicate(func, 100, rng=1).values
    assert pickle.dumps([own, random.getstate(), np.random.get_state()]) == before
    assert len(np.unique(values)) == values.size
    assert stats.kstest(values.ravel(), "uniform").pvalue > 1e-3
    assert not np.isin(pb.replicate(func, 2, rng=2).values, values).any()


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_workers_do_not_change_the_values(backend):
    draws, _ = many_sources()

    def func():
        return np.append(means(), draws())

    serial = pb.replicate(func, 6, rng=2).values
    with joblib.parallel_config(backend=backend, n_jobs=2):
        np.testing.assert_array_equal(pb.replicate(func, 6, rng=2).values, serial)


@pytest.mark.slow
def test_a_generator_that_is_imported_inside():
    def func():
        from tests.analyses.parallel.noise import RNG

        return RNG.random()

    serial = pb.replicate(func, 4, rng=2).values
    np.testing.assert_array_equal(pb.replicate(func, 4, 2, rng=2).values, serial)


@pytest.mark.slow
def test_a_generator_that_only_pickling_finds():
    box = np.array([np.random.default_rng(0)])
    with pytest.warns(pb.SmoothingWarning, match="depend on the workers"):
        runs = pb.replicate(lambda: box[0].random(), 6, 2)
    assert len(set(runs.values)) == 6


def test_sequences_that_cannot_be_reseeded():
    seeds, engine = np.random.SeedSequence(0), stats.qmc.Halton(1, seed=0)
    for func in lambda: seeds.spawn(1)[0].generate_state(1), engine.random:
        assert_no_mean(pb.replicate(func, 2), "share random numbers")
    pb.replicate(lambda: np.random.default_rng(seeds).random() + np.random.rand(), 2)


def test_qmc_is_independent_but_does_not_repeat():
    def func(qmc):
        return bootstrap(AR(), Y, 64, qmc=qmc).logLt

    with pytest.warns(pb.SmoothingWarning, match="qmc=True"):
        runs = [pb.replicate(partial(func, True), 2, rng=1).values for _ in range(2)]
    assert len(np.unique(runs)) == 4
    pb.replicate(partial(func, True), 2)
    pb.replicate(partial(func, False), 2, rng=1)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_different_tasks_come_back_in_order(backend):
    tasks = [partial(divmod, 6, k) for k in range(6)]
    with joblib.parallel_config(backend=backend):
        failed, *others = run_tasks(tasks, 2, None, "Tasks", False)
    assert "ZeroDivisionError" in failed.failure
    assert others == [(divmod(6, k), None) for k in range(1, 6)]


@pytest.mark.slow
def test_a_dask_cluster():
    draws, _ = many_sources()

    def on_a_worker():  # Dask's own threads draw from `random`, so it is left out
        return np.r_[means(), draws()[2:], distributed.get_worker().name]

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"):
        values = pb.replicate(on_a_worker, 8, rng=2).values
    serial = pb.replicate(lambda: np.r_[means(), draws()[2:]], 8, rng=2).values
    np.testing.assert_array_equal(values[:, :-1], serial)


def test_the_global_seed():
    first, second = (pb.replicate(np.random.rand, 3).values for _ in range(2))
    np.random.seed(SEED)
    assert list(pb.replicate(np.random.rand, 3).values) == list(first) != list(second)


def test_a_failed_run_loses_no_other():
    with pytest.warns(pb.SmoothingWarning, match="1 of 4 runs failed"):
        runs = pb.replicate(failing(KeyError, 1), 4, rng=1)
    assert list(runs.values) == list(
        pb.replicate(np.random.rand, 4, rng=1).values[[0, 2, 3]]
    )
    assert "on purpose" in runs.failures[1]
    assert_no_mean(runs, "1 of the runs failed")
    with pytest.raises(RuntimeError, match="Every run failed"):
        pb.replicate(failing(KeyError, 0), 1)


def test_ctrl_c_keeps_the_finished_runs():
    with pytest.raises(KeyboardInterrupt) as caught:
        pb.replicate(failing(KeyboardInterrupt, 2), 4)
    assert len(caught.value.replicates.values) == 2


@pytest.mark.slow
def test_a_workers_warning_arrives_once():
    with pytest.warns(pb.SmoothingWarning, match="collapsed") as caught:
        pb.replicate(lambda: pb.ffbs_genealogy(bootstrap(AR(), [50.0])).means(), 4, 2)
    assert len(caught) == 1


def test_runs_that_are_all_the_same():
    runs = pb.replicate(lambda: np.random.seed(0) or np.random.rand(), 3)
    assert_no_mean(runs, "same value")


def test_values_that_are_not_numbers(capsys):
    runs = pb.replicate(dict, 2, progress=True)
    assert runs.values == [{}, {}] and "2/2" in capsys.readouterr().err
    with pytest.raises(TypeError, match="no mean"):
        _ = runs.mean
