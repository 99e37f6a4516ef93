"""Indexes that keep a calendar, with no `freq` to say so."""

import numpy as np
import pandas as pd

PARIS = "Europe/Paris"
DAYS = pd.date_range("2024-01-01", periods=330)
WORKDAYS = DAYS[DAYS.day_of_week < 5]
HOURS = pd.date_range("2024-03-04", periods=24 * 35, freq="h")
MONTHS = pd.date_range("2020", periods=60, freq="MS")
OFFICE = HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17) & (HOURS.day_of_week < 5)]


def by_the_wall(step, periods):
    times = pd.date_range("2024-03-20 01:00", periods=periods, freq=step)
    return times.tz_localize(PARIS)


def _bare(indexes):
    return {k: pd.Index(list(v), name="time") for k, v in indexes.items()}


#: Rows that these leave out are gaps.
GRIDS = _bare(
    {
        "quarter hours": pd.period_range("2024-01-01", periods=60, freq="15min"),
        "two months": pd.period_range("2024-01", periods=60, freq="2M"),
        "every other period": pd.period_range("2024Q1", periods=120, freq="Q")[::2],
        "daily periods": DAYS.to_period("D"),
        "days": DAYS,
        "local days": DAYS.tz_localize(PARIS),
        "days of UTC": DAYS.tz_localize("UTC").tz_convert(PARIS),
        "hours": HOURS.tz_localize("UTC").tz_convert(PARIS),
        "six local hours": by_the_wall("6h", 100),
        "two local hours": by_the_wall("2h", 200),
        "two hours": pd.date_range("2024-03-25", periods=120, freq="2h", tz=PARIS),
        "seconds": pd.date_range("2024-03-25", periods=60, freq="s"),
        "weeks": pd.date_range("2024-01-07", periods=60, freq="W"),
        "four weeks": pd.date_range("2024-01-07", periods=60, freq="4W"),
        "months": MONTHS,
        "local months": MONTHS.tz_localize("America/New_York"),
        "mid-months": MONTHS + pd.Timedelta(days=14),
        "the 30th": [
            pd.Timestamp("2023-03-30") + pd.DateOffset(months=k) for k in range(60)
        ],
        "month ends": pd.date_range("2020", periods=60, freq="ME"),
        "last working days": pd.date_range("2020", periods=60, freq="BME"),
        "first working days": pd.date_range("2020", periods=60, freq="BMS"),
        "third Fridays": pd.date_range("2020", periods=60, freq="WOM-3FRI"),
        "quarters": pd.date_range("2000", periods=60, freq="QE"),
        "years": pd.date_range("1950", periods=60, freq="YE"),
        "spans": pd.timedelta_range(0, periods=60, freq="90min"),
        "numbers": np.arange(1700, 2000, 5),
        "fractions": np.arange(60) / 4,
    }
)

#: Each row of these is a step.
WEEKS = _bare(
    {
        "five days": WORKDAYS,
        "four days": DAYS[DAYS.day_of_week < 4],
        "six days": DAYS[DAYS.day_of_week < 6],
        "from Sunday": DAYS[~DAYS.day_of_week.isin([4, 5])],
        "three days": DAYS[DAYS.day_of_week.isin([0, 2, 4])],
        "holidays": WORKDAYS.delete([0, 10, 30, 31, 32, 33, 34, 60]),
        "local working days": WORKDAYS.tz_localize("America/New_York"),
        "working periods": WORKDAYS.to_period("D"),
        "office hours": OFFICE,
        "local office hours": OFFICE.tz_localize(PARIS),
        "daylight": HOURS[(HOURS.hour >= 6) & (HOURS.hour < 20)],
        "five whole days": HOURS[HOURS.day_of_week < 5],
        "twice a day": HOURS[HOURS.hour.isin([8, 17])],
    }
)

_waits = np.cumsum(np.random.default_rng(0).exponential(size=60))
UNEVEN = _bare(
    {
        "uneven numbers": _waits,
        "uneven dates": pd.Timestamp("2024") + pd.to_timedelta(_waits, "D").round("s"),
    }
)
