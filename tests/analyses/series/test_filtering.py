"""`filtered` and `most_probable`, against Kalman, grids and sums over all paths."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import particles_backward as pb
from benchmarks import shifts
from particles_backward.analyses.series import rounds
from tests import exact
from tests.analyses.series.test_rounds import STIFF, in_sd
from tests.filters.lookahead.test_filter import Named
from tests.filters.lookahead.test_guides import SHIFTS
from tests.tools import run, simulate
from tests.zoo import AR, Lagged, Linear, LocalLevel, Moves, OnlySimulated, Y, chain

pytestmark = pytest.mark.usefixtures("by_particles")

DATED = pd.Series(Y, pd.date_range("2024-01-01", periods=len(Y)))


def kalman_filter(model, y):
    laws = [exact.kalman_smoother(y[: t + 1], *model.matrices()) for t in range(len(y))]
    return [np.array([law[k][-1] for law in laws]) for k in (0, 1)]


@pytest.mark.parametrize(
    "model",
    [
        LocalLevel(sigma0=1e4, noise=0.1),
        Linear(F=[[1, 1], [0, 1]], sd=[0, 0.1], G=[1, 0], noise=1.0, sd0=[1e3, 1e3]),
    ],
    ids=["level", "trend"],
)
def test_under_a_vague_prior(model):
    y = simulate(model, 30)
    y[10:13] = np.nan
    (mean, sd), found = kalman_filter(model, y), pb.smooth_series(model, y).filtered()
    gaps, claimed = found.means().reshape(sd.shape) - mean, found.mc_stderr
    assert in_sd(gaps, sd) < 0.1 and np.abs(gaps / sd).max() < 0.5
    assert 0.5 < in_sd(gaps, sd) / in_sd(claimed.reshape(sd.shape), sd) < 1.6
    upper = found.quantiles(0.8413).reshape(sd.shape)
    assert in_sd(upper - mean - sd, sd) < 0.15


@pytest.mark.parametrize("name", SHIFTS)
def test_the_filter_changes_modes_when_it_should(name):
    model, y, solve = SHIFTS[name]
    truth, found = solve(), pb.smooth_series(model, y).filtered()
    gaps = (found.means() - truth.filtered_mean[:, 0]) / truth.filtered_sd[:, 0]
    assert in_sd(gaps, 1) < 0.1 and np.abs(gaps).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "series"),
    [(shifts.five_levels, 1), (shifts.bursts, 3)],
    ids=["five levels shift", "a burst ends as it is taken up"],
)
def test_the_filter_changes_modes_where_few_guides_would_look(family, series):
    model, y, solve = shifts.problem(family, series)
    truth, found = solve(), pb.smooth_series(model, y, rng=series).filtered()
    sd = truth.filtered_sd
    gaps = (found.means().reshape(sd.shape) - truth.filtered_mean) / sd
    # One time may have a standard error of 0.28, and a missed mode gives 1.3 to 9.
    assert in_sd(gaps, 1) < 0.1 and np.abs(gaps).max() < 3 * 0.28


def test_a_model_that_can_only_be_simulated():
    paths = pb.smooth_series(Moves(law=lambda xp: OnlySimulated(AR().PX(1, xp))), Y)
    known, grid = Moves(law=lambda xp: AR().PX(1, xp)), np.linspace(-8, 8, 400)
    laws = [exact.grid_smoother(known, Y[: t + 1], grid)[0][-1] for t in range(len(Y))]
    assert in_sd(paths.filtered().means() - laws @ grid, 1) < 0.1
    with pytest.raises(NotImplementedError, match=r"most_probable needs .* density"):
        paths.most_probable()


def log_joint(model, y, paths):
    """Return the density of each column."""
    total = model.PX0().logpdf(paths[0]) + model.PY(0, None, paths[0]).logpdf(y[0])
    for t, (xp, x) in enumerate(itertools.pairwise(paths), 1):
        total += model.PX(t, xp).logpdf(x) + model.PY(t, xp, x).logpdf(y[t])
    return total


def test_few_states_are_exact():
    model, y = chain(3), Y + 1
    paths = pb.smooth_series(model, y, 2)
    found = paths.filtered()
    for t in range(len(y)):
        every = np.array(list(itertools.product(range(3), repeat=t + 1))).T
        W = np.exp(log_joint(model, y, every))
        chance = found.apply(lambda t, x: x == 1).means()[t]
        assert chance == pytest.approx(W @ (every[-1] == 1) / W.sum())
    assert not found.mc_stderr.any()
    np.testing.assert_array_equal(paths.most_probable(), every[:, [W.argmax()]])


@pytest.mark.parametrize("model", [AR(), Lagged()], ids=type)
def test_the_best_path_through_the_drawn_states(model):
    paths = pb.smooth_series(model, Y, 4)
    every = np.array(list(itertools.product(*paths))).T
    best = every[:, [log_joint(model, Y, every).argmax()]]
    np.testing.assert_array_equal(paths.most_probable(), best)
    mode = model.posterior(Y)[0][:, 0]
    assert (
        np.abs(pb.smooth_series(model, Y).most_probable().means() - mode).max() < 0.05
    )


def test_of_too_many_paths_the_best_are_used(monkeypatch):
    monkeypatch.setattr(pb.results.viterbi, "_PAIRS", 1)
    paths = pb.smooth_series(AR(), Y)
    best = log_joint(AR(), Y, np.asarray(paths.most_probable()))
    assert best >= log_joint(AR(), Y, np.asarray(paths)).max()


def test_deterministic_components_stay_true():
    best = pb.smooth_series(Named(), simulate(Named(), 8), 50).most_probable().means()
    np.testing.assert_allclose(np.diff(best["at"]), best["v"][:-1, 0])


def test_dates_tables_and_pickles():
    paths = pickle.loads(pickle.dumps(pb.smooth_series(AR(), DATED)))
    found = pickle.loads(pickle.dumps(paths.filtered()))
    table = found.to_pandas()
    assert table.index.equals(DATED.index) and "2024-01-06" in found._repr_html_()
    np.testing.assert_array_equal(table["mean"], paths.filtered().means())
    np.testing.assert_allclose(
        found.apply(lambda t, x: 2 * x).mc_stderr, 2 * table["mc_stderr"]
    )
    assert paths.most_probable().to_pandas().index.equals(DATED.index)


def test_a_panel():
    model = LocalLevel()
    paths = pb.smooth_series(model, pb.Panel({"a": DATED, "b": DATED[2:] + 3}))
    found, best = paths.filtered(), paths.most_probable()
    mean, sd = kalman_filter(model, Y[2:] + 3)
    assert in_sd(found.to_pandas().loc["b", "mean"] - mean[:, 0], sd[:, 0]) < 0.15
    assert found.apply(lambda t, x: -x)["b"].means()[0] == -found["b"].means()[0]
    assert best.to_pandas().loc["b"].index.equals(DATED.index[2:])
    assert found.plot().shape == best.plot().shape == (2, 1)


def test_filters_that_stay_far_apart_are_refused(monkeypatch):
    monkeypatch.setattr(rounds, "BUDGET", 3e7)
    with pytest.raises(RuntimeError) as caught:
        pb.smooth_series(STIFF, np.repeat([0.0, 6.0], 50), 100)
    with pytest.raises(RuntimeError, match="too far apart") as again:
        caught.value.result.filtered()
    assert again.value.result.means().shape == (100,)


@pytest.mark.parametrize("method", ["filtered", "most_probable"])
def test_other_paths_name_the_cure(method):
    offline = pb.smooth(run(pb.Bootstrap(AR(), Y), 500))
    for paths in offline, pb.smooth_series(AR(), Y).apply(lambda t, x: x):
        with pytest.raises(ValueError, match=f"{method} needs.*pb.smooth_series"):
            getattr(paths, method)()
