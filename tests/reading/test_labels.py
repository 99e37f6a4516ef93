"""Columns go by name, inputs by date, and the units of a panel are compared."""

import numpy as np
import pandas as pd
import pytest

import particles_backward as pb
from tests.reading.test_inputs import Dosed
from tests.zoo import AR, OU, Y

DAYS = pd.date_range("2025-01-01", periods=12)
TABLE = pd.DataFrame({"sharp": [5.0, 6.0], "rough": [-5.0, -6.0]})


def test_columns_go_by_name():
    swapped = TABLE[["rough", "sharp"]]
    inputs = {"a": {"u": swapped}, "b": {"u": TABLE}}
    b = pb.Panel({"a": TABLE, "b": swapped}, inputs=inputs).units["b"]
    np.testing.assert_array_equal(b.values, TABLE)
    np.testing.assert_array_equal(b.inputs["u"], swapped)
    with pytest.raises(ValueError, match=r"unit 'b'.*the same names"):
        pb.Panel({"a": TABLE, "b": swapped.rename(columns={"rough": "Rough"})})
    with pytest.raises(ValueError, match="the same names"):
        pb.Panel({"a": TABLE, "b": TABLE.add_prefix("b_")})


def dated(labels, index=DAYS[2:6]):
    """Return a panel whose input is the day of the month."""
    dose = pd.Series(pd.to_datetime(labels).day, labels, float)
    return pb.Panel({"a": pd.Series(0.0, index)}, inputs={"a": {"dose": dose}})


@pytest.mark.parametrize(
    ("labels", "due"),
    [
        (DAYS[2:6][::-1], [3, 4, 5, 6]),
        (DAYS[2:8][::-1], [3, 4, 5, 6, 7, 8]),
        (DAYS[2:6][::-1].astype(str), [3, 4, 5, 6]),
        (DAYS[3:6], [4, 5, 6]),
        (DAYS[2:5], [3, 4, 5]),
        (DAYS[2:6:2], [3, 5]),
        (DAYS[:6], [3, 4, 5, 6]),
    ],
)
def test_inputs_go_by_date(labels, due):
    assert dated(labels).units["a"].inputs["dose"].tolist() == due


@pytest.mark.parametrize(
    ("labels", "says"),
    [
        (DAYS[3:7], "no row for 2025-01-03"),
        (DAYS[[2, 3, 5, 6]], "no row for 2025-01-05"),
        (DAYS[2:6] - pd.Timedelta(days=365), "no row for 2025-01-03"),
        (DAYS[[2, 3, 3, 4, 5]], "'dose': Rows 1 and 2 repeat the time 2025-01-04"),
        (DAYS[2:6] + pd.Timedelta(hours=9), "no row for 2025-01-03"),
        (DAYS[2:6].tz_localize("UTC"), "same kind of index"),
    ],
)
def test_inputs_of_other_dates(labels, says):
    with pytest.raises(ValueError, match=says):
        dated(labels)


def test_row_numbers_are_no_dates():
    for index in DAYS[:3], pd.Index([2001, 2002, 2003]), pd.RangeIndex(3):
        for labels in range(3), [17, 40, 23]:
            inputs = {"a": {"u": pd.Series([1, 2, 3], labels)}}
            panel = pb.Panel({"a": pd.Series(0.0, index)}, inputs=inputs)
            assert panel.units["a"].inputs["u"].tolist() == [1, 2, 3]


def test_a_finer_input():
    panel = dated(DAYS[::-1], DAYS[::3])
    every_third = type("Third", (Dosed,), {"amount": lambda s, t: s.dose[3 * t]})
    paths = pb.smooth_series(every_third(), panel, 200, None)
    np.testing.assert_allclose(paths["a"].means(), [0, 4, 11, 21], atol=0.02)
    with pytest.raises(ValueError, match="reads only its first 4 rows"):
        pb.smooth_series(Dosed(), panel, 200, None)
    with pytest.raises(ValueError, match="even step of its own after 2025-01-04"):
        dated(DAYS.delete(4), DAYS[::3])
    with pytest.raises(ValueError, match=r"must start at.*2025-01-02\. It starts"):
        dated(DAYS, DAYS[1::3])


def test_an_input_of_all_days_for_working_days():
    days = WORKDAYS.delete(7)
    inputs = dated(pd.date_range("2025", periods=31), days).units["a"].inputs
    assert inputs["dose"].tolist() == list(days.day)


def test_inputs_go_by_row_numbers_that_the_data_have_too():
    table = pd.DataFrame({"y": [0, None, 0, 0], "u": [1, 2, 3, 4]})
    panel = pb.Panel({"a": table.y.dropna()}, inputs={"a": {"u": table.u}})
    assert panel.units["a"].inputs["u"].tolist() == [1, 3, 4]


def long_table():
    doses = {"unit": list("aaaabbb"), "y": 0.0, "dose": [9.0, 1, 2, 4, 9, 8, 16]}
    return pd.DataFrame(doses, DAYS[[0, 1, 2, 3, 4, 5, 6]])


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d %b %Y"])
def test_inputs_move_with_their_rows(form):
    table = long_table().iloc[[3, 6, 0, 2, 4, 1, 5]]
    table.index = table.index.strftime(form)
    panel = pb.Panel(table, by="unit", inputs=["dose"])
    paths = pb.smooth_series(Dosed(), panel, 200, None)
    means = paths.to_pandas()["mean"]
    np.testing.assert_allclose(means, [0, 1, 3, 7, 0, 8, 24], atol=0.02)
    assert means.index[-1] == ("b", DAYS[6])

    class Own(Dosed):
        def amount(self, t):
            return self.dose[t] + self.extra[t]

    with pytest.raises(ValueError, match=r"unit 'a'.*out of order.*sort_index"):
        pb.smooth_series(Own(extra=np.zeros(4)), panel)


def test_an_input_at_a_time_that_is_left_out():
    class Offset(AR):
        def PY(self, t, xp, x):
            return super().PY(t, xp, x + self.dose[t])

    class Switched(Dosed):
        def amount(self, t):
            return 1.0 * (self.dose[t] > 2)

    table = long_table()
    holed = pb.Panel(table.drop(DAYS[2]), by="unit", inputs=["dose"])
    clean = table.assign(y=table.y.mask(table.index == DAYS[2]))
    logliks = [
        pb.smooth_series(Offset(), panel, 100, None).loglik
        for panel in (holed, pb.Panel(clean, by="unit", inputs=["dose"]))
    ]
    assert logliks[0] == pytest.approx(logliks[1])
    for model in Dosed(), Switched():
        with pytest.raises(ValueError, match=r"leave out 2025-01-03.*needs the input"):
            pb.smooth_series(model, holed)


def test_one_format_serves_all_units_of_a_table():
    days = pd.date_range("2025-01-10", periods=6).strftime("%d/%m/%Y")
    table = pd.DataFrame({"unit": list("aaabbb"), "y": 0.0}, days)
    assert pb.Panel(table, by="unit").units["a"].index[0] == pd.Timestamp("2025-01-10")


def test_empty_rows_of_a_long_table():
    table = long_table()[["unit", "y"]]
    padded = pd.concat(
        [table, table[:2].set_axis([pd.NaT] * 2).mask(np.ones((2, 2)) > 0)]
    )
    assert repr(pb.Panel(padded, by="unit")) == "Panel(2 units, T=3 to 4)"


def units_of(*indexes):
    named = (pd.Index(index, name="time") for index in indexes)
    return pb.Panel({k: pd.Series(0.0, index) for k, index in zip("abc", named)})


def lengths(*indexes):
    return list(map(len, units_of(*indexes).units.values()))


MONTHS = pd.date_range("2024", periods=12, freq="MS")
WORKDAYS = pd.bdate_range("2025-01-06", periods=15)


def test_a_unit_leaves_out_the_steps_that_others_show():
    assert lengths([1, 2, 3, 4, 5], [1, 3, 5], [1, 2, 5]) == [5, 5, 5]
    assert lengths(DAYS, DAYS[::7]) == [12, 8]
    assert lengths(MONTHS, MONTHS[::3]) == [12, 10]
    assert lengths(DAYS.astype(str), DAYS[::2].astype(str)) == [12, 11]


@pytest.mark.parametrize(
    ("first", "second", "says"),
    [
        ([2, 4, 6], [3, 6, 9], "'a' from 2 to 4, and unit 'b' from 3 to 6"),
        (MONTHS.to_period(), MONTHS[::3].to_period("Q"), "same kind of index"),
    ],
)
def test_units_with_other_steps(first, second, says):
    with pytest.raises(ValueError, match=says):
        units_of(first, second)


def test_units_with_one_step():
    assert lengths(DAYS[::7], DAYS[3::7], DAYS[:1]) == [2, 2, 1]
    assert lengths(MONTHS[:2], MONTHS[1:3], MONTHS) == [2, 2, 12]
    assert lengths(WORKDAYS, WORKDAYS[4:6], WORKDAYS.delete(7)) == [15, 2, 14]


def test_units_whose_gaps_the_model_is_told():
    days, y = np.array([0, 1, 2, 4, 8]), Y[:5]
    data = dict.fromkeys("ab", pd.Series(y, pd.Index(days, name="day")))
    model, own = OU(dt=np.diff(days)), {k: {"dt": np.diff(days)} for k in data}
    for ssm, panel in (model, pb.Panel(data)), (OU(), pb.Panel(data, inputs=own)):
        paths = pb.smooth_series(ssm, panel)
        assert paths.loglik == pytest.approx(2 * model.posterior(y)[2], abs=0.1)
        assert list(paths["b"].time_index) == list(days)
    with pytest.raises(ValueError, match=r"unit 'a'.*uneven.*one dt"):
        pb.smooth_series(OU(), units_of([0, 0.4, 0.5, 2], [0, 1.3, 1.5]))


def test_a_unit_of_one_row_is_forecast_by_the_common_step():
    panel = units_of([2000, 2005, 2010], [2005])
    ahead = pb.forecast(pb.smooth_series(AR(), panel, 100, None), 2)
    assert list(ahead["b"].time_index) == [2010, 2015]


@pytest.mark.parametrize(
    ("units", "y", "says"),
    [
        (["Leeds", "leeds ", "York"], 1.0, "'Leeds' and 'leeds ' differ only"),
        (["St Ives", "St\xa0Ives", 1], 1.0, "differ only by case or spaces"),
        (["York", "York.", "Hull"], 1.0, "'York' and 'York.' differ only"),
        ([*"aabb", "Total"], [1, 2, 3, 4, 10], "'Total' looks like the total"),
        ([*"aaaabbbb", "All"], [*range(1, 9), 36], "'All' looks like the total"),
        (list("aaaabbbbcccc"), [*range(1, 9), 6, 8, 10, 12], "'c' looks like"),
    ],
)
def test_units_that_may_be_none(units, y, says):
    table = pd.DataFrame({"unit": units, "y": y})
    with pytest.raises(ValueError, match=says):
        pb.Panel(table, by="unit")
