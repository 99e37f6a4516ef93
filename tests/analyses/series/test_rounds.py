"""The check of `smooth_series`: more particles, until independent runs agree."""

import pickle

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists

import particles_backward as pb
from benchmarks import misses, rough
from particles_backward.analyses.series import rounds
from tests import exact
from tests.filters.lookahead.test_filter import Named
from tests.zoo import AR, Moves, OnlySimulated, Y, unsteerable

pytestmark = pytest.mark.usefixtures("by_particles")

LONG = np.tile(Y, 4)
STIFF = Moves(law=lambda xp: unsteerable(dists.Laplace(xp, 0.03)))


def in_sd(errors, sd):
    return np.sqrt(np.mean((errors / sd) ** 2))


def particles_of(paths):
    return int(paths.diagnostics.notes[-1].split()[5])


@pytest.mark.parametrize(("N", "tolerance"), [(1000, 0.1), (5, 0.1), (200, 0.02)])
def test_the_means_are_within_the_tolerance_however_few_the_paths(N, tolerance):
    mean, cov, _ = AR().posterior(LONG)
    mean, sd = mean[:, 0], np.sqrt(np.diag(cov[:, 0, :, 0]))
    paths = pb.smooth_series(AR(), LONG, N, tolerance=tolerance)
    assert np.shape(paths) == paths.indices.shape == (len(LONG), N)
    assert in_sd(paths.means() - mean, sd) < tolerance
    assert in_sd(paths.mc_stderr, sd) < tolerance


def test_claimed_errors_are_the_real_ones():
    model = Moves(law=lambda xp: OnlySimulated(AR().PX(1, xp)))
    known = Moves(law=lambda xp: AR().PX(1, xp))
    grid = np.linspace(-8, 8, 400)
    W, loglik = exact.grid_smoother(known, LONG, grid)
    runs = [pb.smooth_series(model, LONG, tolerance=0.3) for _ in range(40)]
    means = in_sd(np.array([run.means() - W @ grid for run in runs]), 1.0)
    logliks = in_sd(np.array([run.loglik - loglik for run in runs]), 1.0)
    claimed = in_sd(np.array([run.mc_stderr for run in runs]), 1.0)
    assert means / claimed == pytest.approx(1, abs=0.15)
    claimed = in_sd(np.array([run.loglik_stderr for run in runs]), 1.0)
    assert logliks / claimed == pytest.approx(1, abs=0.35)


def test_the_errors_are_shown():
    paths = pickle.loads(pickle.dumps(pb.smooth_series(AR(), LONG)))
    table = paths.to_pandas()
    np.testing.assert_array_equal(table["mc_stderr"], paths.mc_stderr)
    assert table.attrs["loglik_stderr"] == paths.loglik_stderr >= 0
    assert "4 independent runs of 500 particles" in repr(paths.diagnostics)
    assert f"loglik_stderr is {paths.loglik_stderr:.2g}" in repr(paths.diagnostics)


@pytest.mark.parametrize(
    "model", [Named(), pb.models.Guarniero(2)], ids=["named", "vector"]
)
def test_the_errors_have_the_shape_of_the_means(model):
    paths = pb.smooth_series(model, model.simulate(8)[1], 30)
    errors, means = paths.mc_stderr, paths.means()
    assert (errors.shape, errors.dtype) == (means.shape, means.dtype)
    table = paths.to_pandas().xs("mc_stderr", axis=1, level=1)
    np.testing.assert_array_equal(table, errors.view(float).reshape(8, -1))


def test_one_run_claims_no_error():
    paths = pb.smooth_series(AR(), LONG, tolerance=None)
    assert paths.mc_stderr is None and paths.loglik_stderr is None
    assert "mc_stderr" not in paths.to_pandas()


def test_a_state_that_is_known_has_no_error():
    model = Moves(PX0=lambda: dists.Dirac(0.1), law=lambda xp: dists.Normal(xp))
    paths = pb.smooth_series(model, Y)
    assert paths.mc_stderr[0] == 0 < paths.mc_stderr[1]
    assert particles_of(paths) == 500


@pytest.mark.slow
def test_a_rare_jump_gets_the_particles_that_it_needs():
    laws = lambda xp: (dists.Normal(xp, 0.02), dists.Normal(xp, 3.0))  # noqa: E731
    model = misses.Scalar(
        start=dists.Normal(),
        move=lambda xp: rough.Blend([0.99, 0.01], *laws(xp)),
        see=dists.Normal,
    )
    y = np.repeat([0.0, 4.0], 30)
    _, mean, sd = misses.by_grid(model, y, np.linspace(-3, 7, 1500))
    for seed in range(3):
        paths = pb.smooth_series(model, y, rng=seed)
        assert in_sd(paths.means() - mean[:, 0], sd[:, 0]) < 0.1
        assert particles_of(paths) > 500


@pytest.mark.slow
def test_runs_that_lose_a_chaotic_state_are_dropped():
    def flow(x):
        for _ in range(10):
            a, b, c = x[:, 0], x[:, 1], x[:, 2]
            slope = [10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c]
            x = x + 0.01 * np.stack(slope, 1)
        return x

    lorenz = misses.Scalar(
        start=dists.MvNormal(np.array([1.0, 1.0, 25.0]), cov=4 * np.eye(3)),
        move=lambda xp: dists.MvNormal(flow(xp), cov=0.01 * np.eye(3)),
        see=lambda x: dists.Normal(x[:, 0]),
    )
    np.random.seed(21)
    x, y = lorenz.simulate(200)
    runs = [pb.smooth_series(lorenz, y, rng=seed) for seed in range(4)]
    assert np.ptp([run.loglik for run in runs]) < 1
    assert max(np.std(run.means() - np.concatenate(x)) for run in runs) < 1


def test_a_state_may_be_in_either_of_two_wells():
    fk, mean, sd = misses.problem(misses.two_wells, 3)
    for seed in range(6):
        paths = pb.smooth_series(fk.ssm, fk.data, rng=seed)
        assert in_sd(paths.means() - mean[:, 0], sd[:, 0]) < 0.1


def test_runs_that_stay_far_apart_are_refused(monkeypatch):
    monkeypatch.setattr(rounds, "BUDGET", 3e7)
    y = pd.Series(np.repeat([0.0, 6.0], 50), pd.date_range("2024-01-01", periods=100))
    told = r"too far apart.* around 2024-.*cannot steer a Wrapped.*attribute result"
    with pytest.raises(RuntimeError, match=told) as caught:
        pb.smooth_series(STIFF, y, 100)
    assert np.shape(caught.value.result) == (100, 100)


def test_a_refusal_keeps_every_unit_of_a_panel(monkeypatch):
    monkeypatch.setattr(rounds, "BUDGET", 3e7)
    units = {"calm": np.zeros(5), "shifted": np.repeat([0.0, 6.0], 50)}
    with pytest.raises(RuntimeError, match=r"In unit 'shifted'.*too far") as caught:
        pb.smooth_series(STIFF, pb.Panel(units), 100)
    assert [len(paths) for paths in caught.value.result.values()] == [5, 100]


def test_an_error_that_is_known_but_too_large_is_warned_of(monkeypatch):
    monkeypatch.setattr(rounds, "BUDGET", 0)
    model = Moves(law=lambda xp: OnlySimulated(AR().PX(1, xp)))
    y = np.tile(Y, 50)
    with pytest.warns(pb.SmoothingWarning, match="for a tolerance of 0.02"):
        paths = pb.smooth_series(model, y, tolerance=0.02)
    grid = np.linspace(-8, 8, 400)
    W, _ = exact.grid_smoother(Moves(law=lambda xp: AR().PX(1, xp)), y, grid)
    assert 0.7 < in_sd(paths.means() - W @ grid, 1) / in_sd(paths.mc_stderr, 1) < 1.4


def test_a_short_fault_is_not_lost_in_a_long_series(monkeypatch):
    monkeypatch.setattr(rounds, "BUDGET", 0)
    model = Moves(law=lambda xp: unsteerable(dists.Logistic(0.5 * xp, 0.5)))
    y = np.zeros(2000)
    y[1500:1502] = 10.0
    with pytest.raises(RuntimeError, match=r"around t=1(49|50)\d( to 150\d)?\. "):
        pb.smooth_series(model, y, 200, tolerance=0.5)


def test_a_warning_blames_the_memory_only_if_that_kept_runs_small(monkeypatch):
    model = Moves(law=lambda xp: OnlySimulated(AR().PX(1, xp)))
    monkeypatch.setattr(rounds, "BUDGET", 0)
    for room, is_blamed in (2**29, False), (0, True):
        monkeypatch.setattr(rounds, "_HISTORY", room)
        with pytest.warns(pb.SmoothingWarning, match="tolerance of") as caught:
            pb.smooth_series(model, np.tile(Y, 50), tolerance=0.02)
        assert ("cut the series" in str(caught[0].message)) == is_blamed


def test_a_round_beyond_the_memory_has_more_runs(monkeypatch):
    monkeypatch.setattr(rounds, "_HISTORY", 0)
    model = Moves(law=lambda xp: OnlySimulated(AR().PX(1, xp)))
    paths = pb.smooth_series(model, LONG, 2000, tolerance=0.05)
    assert 500 < particles_of(paths) <= 1000
    assert int(paths.diagnostics.notes[-1].split()[1]) > 4


def test_an_earlier_round_that_wins_is_run_again(monkeypatch):
    monkeypatch.setattr(rounds, "_BATCH", 0)
    monkeypatch.setattr(rounds.Round, "is_refuted_by", lambda a, b: a.size > b.size)
    monkeypatch.setattr(rounds.Rounds, "_is_final", lambda self, _: len(self.done) > 1)
    search = rounds.Rounds(pb.Bootstrap(STIFF, LONG), 400, 0.1, False)
    found, (first, second, _) = search.run(), search.done
    assert found.size == first.size < second.size
    assert found.pool.logliks == first.pool.logliks
    assert np.shape(found.pool.paths(400, None)) == (len(LONG), 400)


def boxed(width):
    return misses.Scalar(
        start=dists.Logistic(),
        move=lambda xp: dists.Logistic(0 * xp),
        see=lambda x: dists.Uniform(x - width, x + width),
    )


def test_runs_that_die_get_more_particles():
    paths = pb.smooth_series(boxed(0.004), [0.0, 0.5, -0.5, 1.0])
    np.testing.assert_allclose(paths.means(), [0.0, 0.5, -0.5, 1.0], atol=0.001)
    assert paths.loglik == pytest.approx(
        dists.Logistic().logpdf(np.array([0.0, 0.5, -0.5, 1.0])).sum(), abs=0.5
    )


def test_an_impossible_observation_is_named():
    with pytest.raises(ValueError, match=r"zero or NaN, by t=2 .* Check the data"):
        pb.smooth_series(boxed(1.0), [0.0, 0.0, 1e3, 0.0])


@pytest.mark.parametrize("bad", [0, -0.1, np.nan, np.inf, "0.1", True, [0.1]])
def test_a_bad_tolerance_is_refused(bad):
    with pytest.raises((TypeError, ValueError), match="tolerance must be a positive"):
        pb.smooth_series(AR(), Y, tolerance=bad)


def test_a_tolerance_that_no_memory_could_meet_is_refused():
    with pytest.raises(MemoryError, match="raise tolerance"):
        pb.smooth_series(AR(), Y, tolerance=1e-200)
