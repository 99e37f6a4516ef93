import pickle

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from scipy import stats

import particles_backward as pb
from tests.analyses.series.test_pooling import M, pooled
from tests.tools import run
from tests.zoo import AR, Y

pytestmark = pytest.mark.usefixtures("by_particles")

MEAN, COV, _ = AR().posterior(Y)
MEAN, SD = MEAN[:, 0], np.sqrt(np.einsum("titi->t", COV))
DATED = pd.Series(Y, pd.date_range("2020-01-01", periods=len(Y)))


def three(t, x):
    return np.column_stack([x > 0.5, 100 * np.exp(x), np.cos(x + t)])


DUE = np.column_stack(
    [
        stats.norm.sf(0.5, MEAN, SD),
        100 * np.exp(MEAN + SD**2 / 2),
        np.cos(MEAN + np.arange(6)) * np.exp(-(SD**2) / 2),
    ]
)


def test_the_error_is_that_of_the_function():
    runs = [pb.smooth_series(AR(), Y, 400).apply(three) for _ in range(25)]
    z = np.array([(each.means() - DUE) / each.mc_stderr for each in runs])
    np.testing.assert_allclose(np.sqrt(np.mean(z**2, axis=(0, 1))), 1, atol=0.25)


def test_runs_may_agree_on_the_state_and_not_on_a_function():
    paths = pooled([-3, 3, 3, -3], [0.0] * 4).paths(M, None)
    assert paths.mc_stderr.min() > 1.5
    np.testing.assert_allclose(paths.apply(lambda t, x: abs(x)).mc_stderr, M**-0.5, 1)


@pytest.mark.parametrize("N", [50, 1000])
def test_a_linear_function_keeps_all_the_precision(N):
    paths = pickle.loads(pickle.dumps(pb.smooth_series(AR(), Y, N)))
    found = paths.apply(lambda t, x: 2 * x).apply(lambda t, x: t - x)
    np.testing.assert_allclose(found.means(), np.arange(6) - 2 * paths.means())
    np.testing.assert_allclose(found.mc_stderr, 2 * paths.mc_stderr)
    assert np.shape(found) == (6, N)


def test_few_states_are_exact():
    chain = dists.Categorical(np.array([0.3, 0.7]))
    model = AR(PX0=lambda: dists.Dirac(1), PX=lambda t, xp: chain)
    odds = 7 / 3 * np.exp((Y - 0.5) / model.noise**2)
    paths = pb.smooth_series(model, Y, 10)
    found = paths.apply(lambda t, x: x == 1)
    np.testing.assert_allclose(found.means(), [1, *(odds / (1 + odds))[1:]])
    assert not found.mc_stderr.any()
    # State 0 cannot be at t=0, so the value there does not count.
    first = paths.apply(lambda t, x: np.where(x, 2, np.inf)).means()[0]
    assert first == pytest.approx(2, abs=1e-12)


def test_with_no_comparison_there_is_no_error():
    dead = pooled([0, 0, 0], [0.0] * 3)
    dead.add_death(1)
    for paths in pb.smooth_series(AR(), Y, tolerance=None), dead.paths(M, None):
        assert paths.apply(three).mc_stderr is None


@pytest.mark.parametrize("smoother", [pb.smooth, pb.marginals])
def test_after_a_filter(smoother):
    result = smoother(run(pb.Bootstrap(AR(), DATED), 3000))
    found = result.apply(three)
    assert type(found) is type(result)
    assert np.all(np.abs(found.means() - DUE) < [0.05, 12, 0.05])
    assert found.to_pandas()["f[1]"].index.equals(DATED.index)
    assert found.plot(component=1, observations=True).get_ylabel() == "f[1]"


def test_the_time_is_the_models():
    def time(t, x):
        return t + 0 * x

    pf = run(pb.Bootstrap(AR(), Y), store_history=2)
    for result in pb.smooth(pf), pb.marginals(pf):
        np.testing.assert_allclose(result.apply(time).means(), [4, 5])
    np.testing.assert_allclose(pb.forecast(pf, 2).states.apply(time).means(), [6, 7])


def test_the_result_is_not_taken_for_states():
    paths = pb.smooth_series(AR(), DATED)
    before = np.array(paths)
    found = paths.apply(lambda t, x: np.exp(x, out=x))
    np.testing.assert_array_equal(paths, before)
    assert found.to_pandas().attrs == paths.to_pandas().attrs
    for use in pb.residuals, lambda paths: pb.forecast(paths, 1):
        with pytest.raises(TypeError, match="takes"):
            use(found)
    with pytest.raises(ValueError, match="needs paths of states"):
        found.observations()


def test_a_type_that_widens():
    found = pb.smooth_series(AR(), Y).apply(lambda t, x: x if t else x > 9)
    np.testing.assert_allclose(found.means(), [0, *MEAN[1:]], atol=0.1)


@pytest.mark.parametrize(
    ("func", "message"),
    [
        (lambda t, x: x.mean(), "At t=0, .* for [0-9]+ states"),
        (lambda t, x: np.exp(1j * x), "complex128 .* np.column_stack"),
        (lambda t, x: (x, x), "np.column_stack"),
        (lambda t, x: x[:, None] if t == 2 else x, "At t=2, .* one shape"),
        (lambda x: x, r"in func\(t, x\)"),
        (None, "must be a function"),
    ],
)
def test_bad_functions(func, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pb.smooth_series(AR(), Y).apply(func)


def test_a_panel():
    paths = pb.smooth_series(AR(), pb.Panel({"a": Y, "b": Y[:2]}))
    found = paths.apply(three)
    assert np.all(np.abs(found["a"].means() - DUE) < 5 * found["a"].mc_stderr)
    assert len(found.to_pandas()) == 8 and found.loglik == paths.loglik
