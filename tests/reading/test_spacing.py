"""Indexes with gaps, closed days and several series, and the labels that follow."""

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists

import particles_backward as pb
from particles_backward.reading.data.spacing import following
from tests.tools import poor_on_purpose, warned
from tests.zoo import AR, OU

DAYS = pd.date_range("2024-01-01", periods=120)
WORKDAYS = DAYS[DAYS.day_of_week < 5]
HOURS = pd.date_range("2024-03-04", periods=24 * 30, freq="h", tz="Europe/Paris")
MONTHS = pd.date_range("2020", periods=36, freq="MS")

REGULAR = {
    "quarter hours": pd.period_range("2024-01-01", periods=20, freq="15min"),
    "two months": pd.period_range("2024-01", periods=20, freq="2M"),
    "every other period": pd.period_range("2024Q1", periods=40, freq="Q")[::2],
    "daily periods": DAYS.to_period("D"),
    "days": DAYS,
    "days over a change of clocks": DAYS.tz_localize("Europe/Paris"),
    "hours": HOURS,
    "weeks": pd.date_range("2024-01-07", periods=30, freq="W"),
    "four weeks": pd.date_range("2024-01-07", periods=30, freq="4W"),
    "months": MONTHS,
    "mid-months": MONTHS + pd.Timedelta(days=14),
    "last working days": pd.date_range("2020", periods=36, freq="BME"),
    "years": pd.date_range("1990", periods=30, freq="YE"),
    "numbers": pd.Index(np.arange(1900, 2000, 5)),
    "fractions": pd.Index(np.arange(24) / 4),
}
WEEKS = {
    "five days": WORKDAYS,
    "four days": DAYS[DAYS.day_of_week < 4],
    "six days": DAYS[DAYS.day_of_week < 6],
    "from Sunday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "three days": DAYS[DAYS.day_of_week.isin([0, 2, 4])],
    "holidays": WORKDAYS.delete([0, 10, 30, 31, 32, 33, 34, 60]),
    "working periods": WORKDAYS.to_period("D"),
}


def said(index, model=None):
    y = pd.Series(np.zeros(len(index)), index)
    return warned(lambda: pb.Bootstrap(model or AR(), y))


@pytest.mark.parametrize("name", REGULAR | WEEKS)
def test_a_regular_index_is_quiet_and_carries_on(name):
    index = (REGULAR | WEEKS)[name]
    past = pd.Index(list(index[:-6]))  # it no longer knows its frequency
    assert not said(past) and list(following(past, 6)) == list(index[-6:])


@pytest.mark.parametrize("name", REGULAR)
def test_rows_that_are_left_out_are_named(name):
    index = REGULAR[name]
    past = index[:-2].delete([5, 6, 7])
    (message,) = said(past)
    assert f"between {str(index[4]).removesuffix(' 00:00:00')} and" in message
    assert "asfreq" in message or "reindex" in message
    assert list(following(past, 2)) == list(index[-2:])


@pytest.mark.parametrize(
    "index",
    [
        WORKDAYS.delete(slice(20, 42)),
        WORKDAYS[np.random.default_rng(0).random(len(WORKDAYS)) < 0.7],
        pd.Index(DAYS.delete(40).date),
    ],
)
def test_more_than_holidays(index):
    (message,) = said(index)
    assert "leave out rows" in message


def test_opening_hours_and_uneven_times_are_no_gaps():
    open_hours = HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17) & (HOURS.day_of_week < 5)]
    assert not said(open_hours) and not said(HOURS[HOURS.day_of_week < 5])
    assert not said(pd.Index([0.0, 0.4, 0.5, 2.0, 2.3, 4.0]))
    times = np.delete(np.arange(20), 7)
    assert said(times) and not said(times, OU(dt=np.diff(times)))


def test_a_week_that_is_too_short_to_tell():
    assert following(WEEKS["four days"][:8], 1) is None


def test_several_series_in_one_table():
    pairs = pd.MultiIndex.from_product([list("abc"), range(6)], names=["unit", "t"])
    for index in pairs, pairs.swaplevel(), DAYS.append(DAYS), DAYS.repeat(2):
        (message,) = said(index)
        assert "several series" in message
    months = pd.MultiIndex.from_product(
        [[1990, 1991], range(12)], names=["Year", "Month"]
    )
    assert not said(months) and not said(pairs[:6])


@poor_on_purpose
@pytest.mark.parametrize(
    "call",
    [
        lambda y: pb.smooth_series(AR(), y),
        lambda y: pb.fit(AR, {"rho": 0.5}, y),
        lambda y: pb.em(lambda theta: AR(rho=theta[0]), [0.5], y, 50, max_iter=1),
        lambda y: pb.sample_posterior(AR, {"rho": dists.Beta()}, y, 5, 1),
    ],
)
def test_every_call_warns_once(call):
    y = pd.Series(np.sin(np.arange(7)), MONTHS[:8].delete(3))
    assert sum("leave out rows" in message for message in warned(lambda: call(y))) == 1
