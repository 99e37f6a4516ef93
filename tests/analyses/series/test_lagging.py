"""Long simulators: `smooth_series` weighs over lags when the ancestors run out."""

import pickle

import numpy as np
import pandas as pd
import pytest

import particles_backward as pb
from benchmarks import long_series
from benchmarks.long_series import Heston, fast_and_slow, in_sd, no_steering
from particles_backward.analyses.series import lagging, rounds
from particles_backward.results.lags import Ladder, choose_lags
from particles_backward.smoothers.modes.horizons import ladder
from tests.tools import poor_on_purpose
from tests.zoo import AR, Y


def smoothed(case, seed=1, budget=1.5e8, data=None, **options):
    with pytest.MonkeyPatch.context() as patch, no_steering():
        patch.setattr(rounds, "BUDGET", budget)
        data = case.y if data is None else data
        return pb.smooth_series(case.model, data, rng=seed, **options)


@pytest.fixture(scope="module")
def case():
    return fast_and_slow(500, pull=0.9)


@pytest.fixture(scope="module")
def paths(case):
    dates = pd.date_range("2020-01-01", periods=len(case.y))
    return smoothed(case, data=pd.Series(case.y, dates))


def test_the_means_are_right_and_so_is_their_error(case, paths):
    real = in_sd(paths.means() - case.mean, case.sd)
    assert paths.method == "plain filter, genealogy, lagged"
    assert np.all(real < 0.1)
    assert real / in_sd(paths.mc_stderr, case.sd) == pytest.approx(1, abs=0.35)
    assert paths.lags.shape == (2,) and np.all((paths.lags > 2) & (paths.lags < 64))


def test_quantiles_and_tables_come_from_the_lags(case, paths):
    upper = paths.quantiles(0.8413)
    assert np.all(in_sd(upper - case.mean - case.sd, case.sd) < 0.16)
    table = paths.to_pandas(q=0.8413)["x[1]"]
    assert table.index[0] == pd.Timestamp("2020-01-01")
    wanted = np.c_[paths.means()[:, 1], upper[:, 1], paths.mc_stderr[:, 1]]
    np.testing.assert_array_equal(table, wanted)
    (line,) = paths.plot(component=1, npaths=0).lines
    np.testing.assert_array_equal(line.get_ydata(), paths.means()[:, 1])


def test_the_kept_particles_have_each_lags_own_law():
    W = np.array([[[0.7, 0.2, 0.1, 0.0], [0.1, 0.1, 0.0, 0.8]]])
    picks, weights = np.zeros((1, 1000), int), np.zeros((1, 2, 1000))
    lagging._draw_from_mixture(W, np.array([0.5]), picks, weights)
    masses = [np.bincount(picks[0], row / 1000) for row in weights[0]]
    np.testing.assert_allclose(masses, W[0], atol=0.003)


def test_a_function_gets_its_own_lag(case, paths):
    squares = paths.apply(lambda t, x: x**2)
    sd = np.sqrt(4 * case.mean**2 * case.sd**2 + 2 * case.sd**4)
    real = in_sd(squares.means() - case.mean**2 - case.sd**2, sd)
    assert np.all(real < 0.13)
    assert real / in_sd(squares.mc_stderr, sd) == pytest.approx(1, abs=0.4)
    # The sum is observed, so later data tell little more of it.
    assert paths.apply(lambda t, x: x.sum(axis=1)).lags < paths.lags[1]


def test_an_infinite_value_spoils_no_other_time(paths):
    plain = paths.apply(lambda t, x: x[:, 1])
    spoilt = paths.apply(lambda t, x: x[:, 1] + (np.inf if t == 7 else 0))
    assert not np.isfinite(spoilt.means()[7])
    assert spoilt.lags == plain.lags
    np.testing.assert_allclose(spoilt.means()[8:], plain.means()[8:])


def test_sums_of_pairs(case, paths):
    def products(t, xp, x):
        return x * xp if t else 0 * x

    exact = (case.mean[1:] * case.mean[:-1] + case.cross).sum(axis=0)
    assert paths.additive(products) == pytest.approx(exact, rel=0.03)
    doubled = paths.apply(lambda t, x: 2 * x).additive(products)
    assert doubled == pytest.approx(4 * paths.additive(products))


def test_whole_paths_that_have_degenerated_are_warned_of(paths):
    for ask in np.asarray, list, lambda p: p[0], lambda p: p.observations():
        with pytest.warns(pb.SmoothingWarning, match="whole paths have degenerated"):
            ask(paths)
    assert paths[-1].shape == (1000, 2)  # these have not
    assert pb.forecast(paths, 2).states.means().shape == (2, 2)


@poor_on_purpose
def test_whole_paths_are_still_the_models_own(case, paths):
    x = np.asarray(paths)
    noise = (x[1:] - case.model.pulls * x[:-1]) / case.model.steps
    assert noise.std(axis=(0, 1)) == pytest.approx(1, abs=0.1)


def test_they_can_be_stored(paths):
    stored = pickle.loads(pickle.dumps(paths))
    np.testing.assert_array_equal(stored.lags, paths.lags)
    pd.testing.assert_frame_equal(stored.to_pandas(), paths.to_pandas())


def test_no_lag_is_used_while_whole_paths_can_agree():
    assert pb.smooth_series(AR(), Y).lags is None
    assert smoothed(fast_and_slow(30), budget=rounds.BUDGET).lags is None


def test_a_lag_reaches_across_gaps():
    case = fast_and_slow(600, pull=0.95, gaps=True)
    paths, gap = smoothed(case, tolerance=0.12), np.isnan(case.y)
    assert paths.lags is not None
    assert np.all(in_sd((paths.means() - case.mean)[gap], case.sd[gap]) < 0.1)


def test_a_coordinate_that_never_forgets_is_named():
    with pytest.raises(RuntimeError, match=r"too far apart.* in x\[1\]"):
        smoothed(fast_and_slow(600, pull=1.0, step=0.0), budget=3e7)


@pytest.mark.parametrize("lags", [[1], [1, 2, 4, 8, 50]])
def test_a_ladder_weighs_by_one_to_two_lags(lags):
    observed = np.random.random(50) < 0.7
    horizons, held = ladder(observed, np.array(lags)), {}
    for t in range(49, -1, -1):
        held[horizons.starts[t]] = t
        for lag, slot in zip(lags, horizons.reads[t]):
            seen = observed[t + 1 : held[slot] + 1].sum()
            assert lag <= seen < 2 * lag or (seen < 2 * lag and held[slot] == 49)


def test_a_known_bias_is_found():
    """Each rung removes a known part of the bias, and adds noise."""
    parts = np.array([0.4, 0.3, 0.1, 0.03, 0.0, 0.0])
    bias = np.random.normal(size=(2000, 6)) * parts
    bias = np.cumsum(bias[:, ::-1], axis=1)[:, ::-1]
    steps = np.random.normal(size=(4, 2000, 6)) * 0.04 * 2 ** (np.arange(6) / 2)
    means = (bias + steps.cumsum(axis=2))[..., None]
    found = choose_lags(Ladder(means, np.ones((2000, 6, 1)), np.full((2000, 6), 1e-4)))
    assert found.usual == 3
    assert in_sd(found.means, 1) == pytest.approx(in_sd(found.stderr, 1), rel=0.1)


@pytest.fixture(scope="module")
def crash():
    returns = np.random.default_rng(0).normal(0, 0.007, 900)
    returns[200:300] = 0.001 + 0.3 * returns[200:300]  # a calm
    returns[300] = -0.06
    return long_series.by_grid(Heston(returns=returns), returns, points=250)


def test_a_bias_that_all_runs_share_is_refused(crash):
    """The bias is taken at its first order, which errs on the large side."""
    claimed, real = [], []
    for seed in 1, 2, 3:  # one call's error is too noisy to set beside its claim
        with pytest.raises(RuntimeError, match=r"round t=2\d\d to") as caught:
            smoothed(crash, seed, budget=3.2e8)
        paths = caught.value.result
        claimed.append(paths.mc_stderr[288:300])
        real.append((crash.mean - paths.means())[288:300])
    assert 1 < np.linalg.norm(claimed) / np.linalg.norm(real) < 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_guide_through_the_hard_stretch_cures_it(crash, seed):
    paths = pb.smooth_series(crash.model, crash.y, rng=seed)
    assert in_sd((paths.means() - crash.mean)[288:300], crash.sd[288:300]) < 0.15
