import pickle

import numpy as np
import pandas as pd
import particles
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import stats

import particles_backward as pb
from tests import exact
from tests.tools import run, simulate
from tests.zoo import AR, OU, Lagged, Linear, LocalLevel, Y

TRACK = Linear(F=[[1, 1], [0, 0.9]], sd=[0, 0.3], G=[1, 0], noise=1.0, sd0=[1, 1])
Q = np.array([0.025, 0.5, 0.975])
SOURCES = {
    "stock": lambda m, y: run(
        ssms.Bootstrap(ssm=m, data=y), 20_000, store_history=False
    ),
    "look-ahead": lambda m, y: run(pb.Lookahead(m, y), 5000, pb.SMC),
    "series": lambda m, y: pb.smooth_series(m, y, 5000),
}


def assert_kalman(ahead, model, y):
    gaps = np.append(y, np.full(5, np.nan))
    mean, sd, _ = exact.kalman_smoother(gaps, *model.matrices())
    mean, sd = mean[-5:, 0], sd[-5:, 0]
    for found, spread in (
        (ahead.states, sd),
        (ahead.observations, np.hypot(sd, model.noise)),
    ):
        quantiles = found.quantiles(Q).reshape(3, 5, -1)[..., 0]
        assert (
            np.abs((quantiles - mean) / spread - stats.norm.ppf(Q)[:, None]).max()
            < 0.15
        )


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_intervals_are_those_of_kalman(source):
    y = simulate(TRACK, 12)
    assert_kalman(pb.forecast(source(TRACK, y), 5), TRACK, y)


def test_from_a_fit():
    y = pd.Series(
        simulate(LocalLevel(sigma=1.0), 30),
        pd.period_range("1990", periods=30, freq="Y"),
    )
    fit = pb.fit(LocalLevel, {"sigma": 0.5}, y)
    ahead = pickle.loads(pickle.dumps(pb.forecast(fit, 5)))
    assert_kalman(ahead, fit.model, y)
    assert "2024" in repr(ahead) and "<th>2020</th>" in ahead._repr_html_()
    top, bottom = ahead.plot()
    np.testing.assert_array_equal(top.lines[0].get_ydata(), y)
    np.testing.assert_array_equal(bottom.lines[1].get_ydata(), ahead.states.means())
    assert len(bottom.lines[0].get_xdata()) == 30
    legend = [text.get_text() for text in top.get_legend().get_texts()]
    assert legend == ["data", "forecast mean, 50%, 80%, 95%"]


def test_an_observation_of_two_states():
    ahead = pb.forecast(run(pb.Bootstrap(Lagged(), Y)), 2)
    noise = ahead.observations[1] - ahead.states[1] + 1.2 * ahead.states[0]
    assert noise.std() == pytest.approx(0.8, 0.03)


def test_a_simulated_model_and_a_seed():
    pf = run(pb.CoupledBootstrap(OU(), Y))
    first, second = (pb.forecast(pf, 30, 2000, rng=1).states for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert first[-1].var() == pytest.approx(0.81 / (1 - 0.025), 0.1)


def test_gaps_are_not_forecast():
    def law(t, xp, x):
        gappy = dists.MixMissing(0.3, dists.Normal(x, 0.8))
        return dists.IndepProd(gappy, dists.Mixture([0.5, 0.5], gappy, gappy))

    pf = run(pb.Bootstrap(AR(PY=law), np.column_stack([Y, Y])))
    ahead = pb.forecast(pf, 1)
    noise = ahead.observations[0] - ahead.states[0][:, None]
    np.testing.assert_allclose(np.cov(noise.T), 0.64 * np.eye(2), atol=0.03)


DAYS = pd.bdate_range("2024-12-16", periods=10)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-31", periods=9, freq="ME"),
        pd.DatetimeIndex(list(pd.date_range("2024-01-01", periods=9, freq="QS"))),
        pd.date_range("2024-03-28", periods=9, tz="Europe/Paris"),
        pd.period_range("2024-01", periods=9, freq="M"),
        DAYS.delete(2),
        pd.Index(np.arange(1960, 2005, 5)),
        pd.Index(np.arange(9) / 4),
        pd.timedelta_range(0, periods=9, freq="h"),
    ],
)
def test_dates_carry_on(index):
    y = pd.Series(np.zeros(7), index[:7])
    ahead = pb.forecast(run(pb.Bootstrap(AR(), y)), 2, 10)
    assert (
        list(ahead.to_pandas().index)
        == list(ahead.states.time_index)
        == list(index[7:])
    )


def test_times_with_no_regular_index():
    assert list(pb.forecast(run(pb.Bootstrap(AR(), Y)), 2).time_index) == [6, 7]
    pf = run(pb.Bootstrap(AR(), pd.Series(Y, [0, 0.4, 0.5, 2, 2.3, 4])))
    assert list(pb.forecast(pf, 2).time_index) == [6, 7]


@pytest.mark.parametrize("dated", [False, True])
def test_uneven_times_carry_on_by_their_gaps(dated):
    times = pd.Index([0, 0.4, 0.5, 2, 2.3, 4, 4.25, 7])
    index = pd.Timestamp("2025") + pd.to_timedelta(times, "D") if dated else times
    dt = np.diff(times)
    pf = run(pb.Bootstrap(OU(dt=dt[:5]), pd.Series(Y, index[:6])))
    ahead = pb.forecast(pf, 2, 100, inputs={"dt": dt[5:]})
    assert np.abs((ahead.time_index - index[6:]) / (index[1] - index[0])).max() < 1e-9


@pytest.mark.parametrize("inputs", [np.zeros(8), pd.Series(np.zeros(8))])
def test_inputs_that_end_too_soon(inputs):
    model = AR(PX=lambda t, xp: dists.Normal(0.8 * xp + inputs[t]))
    pf = run(pb.Bootstrap(model, Y))
    assert len(pb.forecast(pf, 2).states) == 2
    with pytest.raises(ValueError, match=r"inputs end.*t=8.*horizon to 2"):
        pb.forecast(pf, 3)


def test_bad_input():
    pf = particles.SMC(fk=pb.Bootstrap(AR(), Y), store_history=True)
    with pytest.raises(ValueError, match="not finished"):
        pb.forecast(pf, 3)
    pf.run()
    with pytest.raises(ValueError, match="horizon must be"):
        pb.forecast(pf, 0)
    with pytest.raises(MemoryError, match="Lower horizon"):
        pb.forecast(pf, 10**6, 10**8)
    with pytest.raises(TypeError, match="finished filter"):
        pb.forecast(pb.smooth(pf), 3)
