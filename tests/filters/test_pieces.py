"""A table gives the same times through `update` as it does whole."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from particles import distributions as dists

import particles_backward as pb
from tests.calendars import DAYS, GRIDS, OFFICE, UNEVEN, WEEKS, WORKDAYS
from tests.filters.test_updating import Dosed
from tests.tools import poor_on_purpose, run, state
from tests.zoo import AR, OU, Lagged, Y

CALENDARS = GRIDS | WEEKS | UNEVEN


def start(data, model=None, N=2, **options):
    return run(pb.Bootstrap(model or AR(), data), N, pb.SMC, **options)


def series(index):
    return pd.Series(np.sin(np.arange(len(index))), index)


def assert_as_whole(pf, y):
    whole = pb.Bootstrap(pf.fk.ssm, y)
    np.testing.assert_array_equal(pf.fk.data, whole.data)
    is_seen = ~np.isnan(whole.data)
    assert list(pf.fk.time_index[is_seen]) == list(whole.time_index[is_seen])
    assert pf.t == whole.T


@poor_on_purpose
@settings(max_examples=300)
@given(
    name=st.sampled_from(list(CALENDARS)),
    zone=st.sampled_from([None, "Australia/Sydney", "America/New_York", "UTC"]),
    as_text=st.booleans(),
    seed=st.integers(0, 2**32),
)
def test_whole_or_in_pieces(name, zone, as_text, seed):
    rng, y = np.random.default_rng(seed), series(CALENDARS[name])
    if isinstance(y.index, pd.DatetimeIndex):
        is_local = zone and y.index.tz is None and name not in ("five whole days",)
        y = y.tz_localize(zone) if is_local else y
        y = y.set_axis(y.index.astype(str)) if as_text else y
    shown = len(y) // 3  # the first rows show the calendar
    is_kept = (np.arange(len(y)) < shown) | (rng.random(len(y)) > 0.05)
    y = y[is_kept]
    cuts = np.sort(rng.integers(shown, len(y), rng.integers(1, 6)))
    pieces = [rng.permutation(rows) for rows in np.split(np.arange(len(y)), cuts)]
    if rng.random() < 0.5:  # one comes late
        pieces.append(pieces.pop(1))
    pf = start(y.iloc[pieces[0]])
    for k, rows in enumerate(pieces[1:]):
        pf = pickle.loads(pickle.dumps(pf)) if k == 1 else pf
        try:
            pf.update(y.iloc[rows])
        except ValueError as error:  # the late piece leaves a hole meanwhile
            assert name in WEEKS and "too long for a holiday" in str(error)
            return
    assert_as_whole(pf, y)


@poor_on_purpose
@pytest.mark.parametrize("name", CALENDARS)
def test_row_by_row_from_the_first(name):
    y = series(CALENDARS[name][:50])
    pf = start(y.iloc[:1])
    try:
        for t in range(1, len(y)):
            pf.update(y.iloc[t : t + 1])
    except ValueError as error:  # their closed days first look like gaps
        assert name in ("four days", "six days", "from Sunday")
        assert "another calendar" in str(error)
    else:
        assert_as_whole(pf, y)


@poor_on_purpose
def test_a_first_day_does_not_fill_the_night():
    y = series(OFFICE)
    pf = start(y[:8].asfreq("h"))
    pf.update(y[8:])
    assert_as_whole(pf, y)


@poor_on_purpose
def test_a_weekend_that_was_only_missed():
    y = series(DAYS[:20].delete([5, 6]))
    pf = start(y[:7])
    with pytest.raises(ValueError, match=r"another calendar.*new filter"):
        pf.update(y[7:])
    assert pf.t == 7


@poor_on_purpose
def test_new_rows_are_read_in_the_format_of_the_first():
    y = series(DAYS[20:40].strftime("%d/%m/%Y"))
    pf = start(y[:11])
    pf.update(y[12:13])
    assert pf.fk.time_index[-1] == pd.Timestamp("2024-02-02")


@poor_on_purpose
def test_row_numbers_never_change_an_earlier_row():
    y = pd.Series([0.1, 0.2, np.nan, 0.3, 0.4, np.nan, 0.5]).dropna()
    pf = start(y.iloc[:3])
    pf.update(y.iloc[3:])
    pf.update(y)
    assert_as_whole(pf, y)
    for first in (
        np.zeros(9),
        pd.Series(np.zeros(9)),
        pd.Series(np.zeros(9)).rename_axis("day"),
    ):
        pf = start(first)
        with pytest.raises(ValueError, match=r"index with no name.*rename_axis"):
            pf.update(y)
        assert not pf.fk.data.any()
    pf.update(y.rename_axis("day"))
    assert pf.fk.data[3] == 0.3


@pytest.mark.parametrize("kept", [True, 4])
def test_two_sensors_against_kalman(kept):
    times = pd.Timestamp("2025") + pd.to_timedelta([0, 54, 100, 140, 215, 300], "min")
    y, dt = pd.Series(Y, times), np.diff(times.values) / np.timedelta64(1, "h")
    model, collect = OU(dt=[0.9], nsteps=3), [pb.Genealogy(add_func=state)]
    pf = start(y.iloc[:2], model, 20_000, store_history=kept, collect=collect)
    for rows in [3], [5, 2], [4]:
        pf.update(y.iloc[rows])
    mean, _, loglik = OU(dt=dt, nsteps=3).posterior(Y)
    assert model.dt == pytest.approx(dt) and pf.fk.time_index.equals(times)
    assert pf.logLt == pytest.approx(loglik, abs=0.08)
    assert pf.summaries.genealogy[-1] == pytest.approx(mean.sum(), abs=0.15)
    assert pb.ffbs_genealogy(pf).means()[-4:] == pytest.approx(mean[-4:, 0], abs=0.06)


class Timer(pb.Simulator):
    """Its state is the time at which the last sub-step began."""

    PX0, PY = Dosed.PX0, Dosed.PY

    def advance(self, t, x, h, rng):
        return t + 1e-3 * rng.normal()


def test_a_simulators_own_time_follows_late_rows():
    times = UNEVEN["uneven numbers"] - UNEVEN["uneven numbers"][0]
    y = series(times)
    pf = start(y.iloc[:5], Timer(dt=np.diff(times[:5]), nsteps=1), 100)
    for rows in [6], [5], [7, 9], range(10, 60), [8]:
        pf.update(y.iloc[list(rows)])
    assert pb.ffbs_genealogy(pf).means()[1:] == pytest.approx(times[:-1], abs=0.005)
    pf.fk.ssm.dt = 2 * pf.fk.ssm.dt
    assert pf.fk.ssm.simulate(60)[0][-1] == pytest.approx(2 * times[-2], abs=0.005)


@poor_on_purpose
def test_a_late_row_leaves_earlier_results_and_a_failure_leaves_all():
    y = series([0.0, 0.9, 2.3, 2.5, 4.0])
    pf = start(y.drop(2.3), model := OU(dt=[0.9, 1.6, 1.5]), store_history=2)
    pf.update(series([4.4]))
    paths = pb.ffbs_genealogy(pf)
    with pytest.raises(ValueError, match="needs a history"):
        pf.update(y.loc[[2.3]])
    with pytest.raises(ValueError, match="pass no dt"):
        pf.update(series([4.2]), {"dt": 0.2})
    assert model.dt == pytest.approx([0.9, 1.6, 1.5, 0.4]) and len(pf.fk.data) == 5
    pf.update(series([4.2]))
    assert list(paths.time_index) == [4.0, 4.4]
    assert model.dt == pytest.approx([0.9, 1.6, 1.5, 0.2, 0.2])


def test_a_late_row_needs_a_dt_that_follows_the_times():
    pf = start(series([0.0, 0.9, 2.3]), OU(dt=[1.0, 1.0]), 100)
    with pytest.raises(ValueError, match=r"in proportion.*new filter") as caught:
        pf.update(series([1.7]))
    assert "to_numpy" not in str(caught.value)


def test_a_simulator_with_one_dt_is_refused_times_that_turn_uneven():
    pf = start(series([0.0, 0.9]), OU(), 100)
    with pytest.raises(ValueError, match="one dt"):
        pf.update(series([2.3]))


def test_inputs_move_with_a_late_working_day():
    y, dose = series(WORKDAYS[:30]), pd.Series(np.arange(30.0), WORKDAYS[:30])
    pf = start(y[:25], Dosed(dose=dose[:25].to_numpy()), 100)
    pf.update(y.iloc[[25, 27, 28]], {"dose": dose.iloc[[25, 27, 28]]})
    pf = pickle.loads(pickle.dumps(pf))
    with pytest.raises(ValueError, match="'dose' has no row for 2024-02-06"):
        pf.update(y.iloc[[26]])
    pf.update(y.iloc[[29, 26]], {"dose": [29, 26]})
    assert pb.smooth(pf).means() == pytest.approx(dose.cumsum(), abs=0.02)


def test_an_input_that_runs_ahead_makes_no_step_of_a_holiday():
    y, dose = series(WORKDAYS[:30].delete(26)), pd.Series(np.arange(60.0), DAYS[:60])
    pf = start(y[:20], Dosed(dose=dose[y.index[:20]].to_numpy()), 100)
    for t in range(20, 29):
        pf.update(y[t : t + 1], {"dose": dose})
    assert pb.smooth(pf).means() == pytest.approx(dose[y.index].cumsum(), abs=0.02)


def test_a_models_own_arrays_never_slip_in_an_update():
    y = series(WORKDAYS[:30])
    for model in Dosed(dose=np.ones(40)), Lagged():
        pf = start(y.drop(WORKDAYS[26]), model, 100)
        with pytest.raises(ValueError, match=r"2024-02-06 falls between.*would slip"):
            pf.update(y[26:27])
    y = series(DAYS[:30])
    pf = start(y[:25], Dosed(dose=np.ones(40)), 100)
    with pytest.raises(ValueError, match=r"leave out 2024-01-26.*row of NaN"):
        pf.update(y[26:])
    pf.update(y[26:].reindex(DAYS[25:30]))
    assert pf.t == 30


@poor_on_purpose
def test_a_pickled_live_fit_keeps_its_inputs():
    live = pb.fit_online(Driven, {"rho": 0.5}, Y, N=20)
    live.update([0.0], {"u": [7.0]})
    assert pickle.loads(pickle.dumps(live)).model.u.tolist() == [0] * 6 + [7]


class Driven(AR):
    u = np.zeros(6)

    def PX(self, t, xp):
        return dists.Normal(self.rho * xp + self.u[t])
