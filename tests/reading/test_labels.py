"""Columns go by name, inputs by date, and the units of a panel are compared."""

import numpy as np
import pandas as pd
import pytest

import particles_backward as pb
from tests.reading.test_inputs import Dosed
from tests.tools import warned
from tests.zoo import AR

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
    (message,) = warned(lambda: pb.Panel({"a": TABLE, "b": TABLE.add_prefix("b_")}))
    assert "matched by position" in message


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
        (DAYS[2:6] + pd.Timedelta(hours=9), [3, 4, 5, 6]),
    ],
)
def test_inputs_go_by_date(labels, due):
    assert dated(labels).units["a"].inputs["dose"].tolist() == due


def test_an_input_that_starts_early():
    with pytest.warns(pb.SmoothingWarning, match="rows before 2025-01-03 are dropped"):
        assert dated(DAYS).units["a"].inputs["dose"][0] == 3


@pytest.mark.parametrize(
    ("labels", "says"),
    [
        (DAYS[3:7], "no row for 2025-01-03"),
        (DAYS[[2, 3, 5, 6]], "no row for 2025-01-05"),
        (DAYS[2:6] - pd.Timedelta(days=365), "no row for 2025-01-03"),
        (DAYS[[2, 3, 3, 4, 5]], r"Row 2 \(2025-01-04\).*no date of its own"),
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
    (message,) = warned(lambda: pb.smooth_series(Dosed(), panel, 200, None))
    assert "reads only its first 4 rows" in message
    (message,) = warned(lambda: dated(DAYS.delete(4), DAYS[::3]))
    assert "leaves out rows after 2025-01-04" in message


def said(*indexes, **options):
    data = {k: pd.Series(0.0, index) for k, index in zip("abc", indexes)}
    return warned(lambda: pb.smooth_series(AR(), pb.Panel(data, **options), 100, None))


MONTHS = pd.date_range("2024", periods=12, freq="MS")
WORKDAYS = pd.bdate_range("2025-01-06", periods=15)


@pytest.mark.parametrize(
    ("first", "second", "gap"),
    [
        ([1, 2, 3, 4, 5], [1, 3, 5], "1 to 3"),
        ([1, 2, 3, 4, 5], [1, 2, 5], "2 to 5"),
        ([2, 4, 6], [3, 6, 9], "3 to 6"),
        (DAYS, DAYS[::7], "2025-01-01 to 2025-01-08"),
        (MONTHS, MONTHS[::3], "2024-01-01 to 2024-04-01"),
        (MONTHS.to_period(), MONTHS[::3].to_period("Q"), "2024Q1 to 2024Q2"),
        (DAYS.astype(str), DAYS[::2].astype(str), "2025-01-01 to 2025-01-03"),
    ],
)
def test_units_with_other_steps(first, second, gap):
    (message,) = said(first, second)
    assert message.startswith(f"In unit 'b': The data step from {gap}")


def test_units_with_one_step():
    assert not said(DAYS[::7], DAYS[3::7], DAYS[:1])
    assert not said(MONTHS[:2], MONTHS[1:3], MONTHS)
    assert not said(WORKDAYS, WORKDAYS[4:6], WORKDAYS.delete(7))


def test_a_unit_of_one_row_is_forecast_by_the_common_step():
    data = {"a": pd.Series(0.0, [2000, 2005, 2010]), "b": pd.Series(0.0, [2005])}
    ahead = pb.forecast(pb.smooth_series(AR(), pb.Panel(data), 100, None), 2)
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
    (message,) = warned(lambda: pb.Panel(table, by="unit"))
    assert says in message


@pytest.mark.parametrize(
    "index", [DAYS, DAYS.astype(str), pd.RangeIndex(5, name="week")]
)
def test_rows_out_of_order_are_named_by_unit(index):
    y = pd.Series(0.0, index)
    (message,) = warned(lambda: pb.Panel({"a": y, "b": y[::-1], "c": y[::-1]}))
    assert message.startswith("In unit 'b': The dates") and message.endswith("in 'c'.")
