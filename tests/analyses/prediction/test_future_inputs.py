"""Future inputs with labels or a step of their own, and feedback under any law."""

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from scipy import stats

import particles_backward as pb
from particles_backward.analyses.prediction import feedback
from tests.reading.test_inputs import Dosed, Scaled
from tests.tools import run

DAYS = pd.date_range("2025-01-01", periods=40)


class Rain(pb.Simulator):
    PX0, PY = Dosed.PX0, Dosed.PY

    def advance(self, t, x, h, rng):
        return x + h * self.rain[int(t)] + 0.001 * rng.normal()


class Weekly(Dosed):
    def amount(self, t):
        return self.rain[7 * t - 7 : 7 * t].sum()


def ahead(model, y, horizon, **options):
    found = pb.forecast(run(pb.Bootstrap(model, y)), horizon, 2000, **options)
    return found.states.means()


def assert_near(found, due):
    np.testing.assert_allclose(found, due, atol=0.02)


FINER = {
    "sub-steps": lambda rain: Rain(rain=rain, dt=7, nsteps=7),
    "one sub-step": lambda rain: Rain(rain=rain, dt=7, nsteps=1),
    "slices": lambda rain: Weekly(rain=rain),
}


@pytest.mark.parametrize("make", FINER.values(), ids=FINER)
def test_daily_inputs_for_weekly_data(make):
    y, future = np.zeros(4), np.repeat([2.0, 3.0], 7)
    assert_near(ahead(make(np.ones(21)), y, 2, inputs={"rain": future}), [35, 56])
    with pytest.raises(ValueError, match="before the horizon"):
        ahead(make(np.ones(21)), y, 2, inputs={"rain": future[:7]})
    with pytest.raises(ValueError, match="Cut rain where the data end"):
        ahead(make(np.ones(28)), y, 2, inputs={"rain": future})


def test_daily_inputs_go_by_date():
    y, rain = pd.Series(0.0, DAYS[:22:7]), pd.Series(np.arange(40.0), DAYS)
    for known in 21, 22:
        model = Weekly(rain=rain.to_numpy()[:known])
        assert_near(ahead(model, y, 1, inputs={"rain": rain[known:][::-1]}), [378])
    with pytest.raises(ValueError, match="starts at 2025-01-01"):
        ahead(model, y, 1, inputs={"rain": rain})


def test_a_coarser_input():
    model = type("Paired", (Dosed,), {"amount": lambda s, t: s.dose[t // 2]})
    found = ahead(model(dose=np.zeros(2)), np.zeros(4), 4, inputs={"dose": [1, 5]})
    assert_near(found, [1, 2, 7, 12])


def test_future_rows_go_by_date():
    y, dose = pd.Series(0.0, DAYS[:3]), pd.Series(np.arange(40.0), DAYS)

    def job(future):
        return ahead(Dosed(dose=np.zeros(3)), y, 2, inputs={"dose": future})

    for future in dose, dose[3:5][::-1], dose[3:].reset_index(drop=True):
        assert_near(job(future), [3, 7])
    with pytest.raises(ValueError, match="no row for 2025-01-05"):
        job(dose[2:4])
    with pytest.raises(ValueError, match="no row for 2025-01-04"):
        job(dose[4:])
    with pytest.raises(TypeError, match="row 1 holds '-'"):
        job(["1", "-"])


def test_dates_as_text_carry_on():
    y = pd.Series(0.0, DAYS[:3].astype(str))
    found = pb.forecast(run(pb.Bootstrap(Dosed(dose=np.zeros(5)), y)), 2, 100)
    assert found.time_index.equals(DAYS[3:5])
    assert np.ptp(found.plot()[0].get_xlim()) < 6


def test_the_past_passed_again():
    model, whole = Dosed(dose=np.arange(3.0)), {"dose": np.arange(5.0)}
    with pytest.raises(ValueError, match="starts with the 3 rows that the model has"):
        ahead(model, np.zeros(3), 2, inputs=whole)


def test_an_input_tells_the_holidays_to_come():
    days = pd.bdate_range("2024-12-02", "2024-12-31").drop("2024-12-25")
    y, dose = pd.Series(0.0, days[:16]), pd.Series(days.day, days, float)
    pf = run(pb.Bootstrap(Dosed(dose=np.zeros(16)), y))
    found = pb.forecast(pf, 4, 2000, inputs={"dose": dose[::-1]})
    assert found.time_index.equals(days[16:20])
    assert_near(found.states.means(), np.cumsum([24, 26, 27, 30]))
    every_day = pd.Series(np.arange(1.0, 32), pd.date_range("2024-12", periods=31))
    found = pb.forecast(pf, 5, 2000, inputs={"dose": every_day})
    assert_near(found.states.means(), np.cumsum([24, 25, 26, 27, 30]))


def test_an_input_with_a_row_for_each_move():
    lagged = type("Lagged", (Dosed,), {"amount": lambda s, t: s.dose[t - 1]})
    y, dose = pd.Series(0.0, DAYS[:3]), pd.Series([1.0, 5.0, 9.0], DAYS[1:4])
    for labels in DAYS[2:4], DAYS[3:5]:
        inputs = {"dose": pd.Series([1.0, 5.0], labels)}
        assert_near(ahead(lagged(dose=np.zeros(2)), y, 2, inputs=inputs), [1, 6])
    with pytest.raises(ValueError, match="start of a move or its end"):
        ahead(lagged(dose=np.zeros(2)), y, 1, inputs={"dose": dose})


def test_future_columns_go_by_name():
    past = pd.DataFrame({"in": np.zeros(3), "out": 0.0})
    future = {"flow": pd.DataFrame({"out": [1.0], "in": [5.0]})}

    class Tank(Dosed):
        def amount(self, t):
            return np.asarray(self.flow)[t] @ [1, -1]

    assert_near(ahead(Tank(flow=past), np.zeros(3), 1, inputs=future), [4])
    panel = pb.Panel({"a": np.zeros(3)}, inputs={"a": {"flow": past}})
    found = pb.forecast(pb.smooth_series(Tank(), panel), 1, inputs={"a": future})
    assert_near(found["a"].states.means(), [4])


def test_a_series_keeps_its_row_numbers():
    model = Dosed(dose=pd.Series(0.0, [1, 2]))
    assert_near(ahead(model, np.zeros(3), 2, inputs={"dose": [1, 5]}), [1, 6])


def test_the_constructor_has_no_part_in_a_forecast():
    class Centred(Dosed):
        def __init__(self, dose):
            self.dose, self.centre = dose, dose.mean()

        def amount(self, t):
            return self.dose[t] - self.centre

    y = np.zeros(3)
    with pytest.raises(ValueError, match="Centred does more with 'dose'"):
        ahead(Centred(np.ones(3)), y, 1, inputs={"dose": [5]})
    for options in {"inputs": {"grams": [1.0]}}, {"feedback": "grams"}:
        with pytest.raises(ValueError, match="Scaled does more with 'grams'"):
            ahead(Scaled(y), y, 1, **options)
    with pytest.raises(ValueError, match="no use for an input 'age'"):
        ahead(Dosed(dose=np.zeros(9), age=y), y, 1, inputs={"age": [1]})


def echo(read, draw):
    """Return a model whose own law is centred on what it reads of its past."""

    class Own(dists.ProbDist):
        def __init__(self, past):
            self.past = past

        def logpdf(self, y):
            return stats.norm.logpdf(y, read(self.past))

        def rvs(self, size=None):
            return draw(read(self.past), size)

    class Echo(Dosed):
        def PY(self, t, xp, x):
            return Own(self.y[max(t - 1, 0)])

    return Echo(y=np.full(3, 50.0), dose=np.zeros(9))


DRAWS = {  # each with the variance that a step adds
    "normal": (lambda mean, size: np.random.normal(mean, size=size), 1),
    "Poisson": (np.random.poisson, 50),
    "no seed": (
        lambda mean, size: np.random.default_rng(next(SEEDS)).normal(mean, size=size),
        1,
    ),
    "two stages": (
        lambda m, size: np.random.poisson(np.random.gamma(m, size=size)),
        100,
    ),
}
SEEDS = iter(range(10**9))


@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize(
    "read", [np.asarray, np.max, np.mean, lambda y: np.ravel(y)[0]]
)
def test_feedback_never_mixes_paths(read, draw):
    draw, variance = DRAWS[draw]
    model, M = echo(read, draw), 500
    found = pb.forecast(run(pb.Bootstrap(model, model.y)), 3, M, feedback="y")
    steps = np.diff(found.observations, axis=0) / np.sqrt(variance)
    assert np.abs(steps.mean(axis=1)).max() < 4 / np.sqrt(M)
    assert np.abs(steps.std(axis=1) - 1).max() < 4 / np.sqrt(2 * M)


def test_a_sound_law_of_ones_own_moves_all_paths_at_once(monkeypatch):
    calls, step = [], feedback.step
    monkeypatch.setattr(feedback, "step", lambda *a: calls.append(1) or step(*a))
    model = echo(np.asarray, np.random.poisson)
    pb.forecast(run(pb.Bootstrap(model, model.y)), 4, feedback="y")
    assert len(calls) == 4


@pytest.mark.parametrize("read", [np.max, np.min])
def test_paths_that_mix_at_one_time_only(read):
    class Late(Dosed):
        def PY(self, t, xp, x):
            return dists.Normal(read(self.y[t - 1]) if t == 6 else self.y[t - 1])

    model = Late(y=np.zeros(3), dose=np.zeros(9))
    with pytest.raises(ValueError, match="at t=6 the model does not keep them apart"):
        ahead(model, model.y, 6, feedback="y")
