import numpy as np
import pandas as pd
import pytest

import particles_backward as pb

DATES = pd.date_range("2020-01-01", periods=3, name="day")
TABLE = pd.DataFrame(
    {"site": list("babab"), "y": [1.0, 2, 3, 4, 5], "u": [6, 7, 8, 9, 0]},
    index=DATES[[0, 0, 1, 1, 2]],
)


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.set_index("site", append=True),
        TABLE.reset_index().set_index(["site", "day"]),
    ],
)
def test_a_long_table(table):
    before = table.copy()
    panel = pb.Panel(table, by="site", inputs=["u"])
    b, a = panel.units.values()
    assert panel.names == ["b", "a"] and repr(panel) == "Panel(2 units, T=2 to 3)"
    assert b.values.tolist() == [1, 3, 5] and b.index.equals(DATES)
    assert a.inputs["u"].tolist() == [7, 9] and a.index.equals(DATES[:2])
    pd.testing.assert_frame_equal(table, before)


def test_row_numbers_are_no_times():
    panel = pb.Panel(TABLE.reset_index(drop=True)[["site", "y"]], by="site")
    assert panel.units["b"].index.tolist() == [0, 1, 2]


def test_it_keeps_copies():
    y, u = np.ones(3), np.ones(3)
    panel = pb.Panel({"a": y}, inputs={"a": {"u": u}})
    y[0] = u[0] = 5
    assert panel.units["a"].values[0] == panel.units["a"].inputs["u"][0] == 1


@pytest.mark.parametrize(
    ("data", "options", "says"),
    [
        ([[1.0], [2.0]], {}, "a dict of series"),
        ({}, {}, "no units"),
        ({"a": [1.0]}, {"by": "site"}, "by='site'"),
        (TABLE, {}, r"by must name.*\['site', 'y', 'u', 'day'\]"),
        (TABLE, {"by": "site", "inputs": ["v"]}, "inputs names 'v'"),
        (TABLE.assign(site=[None, *"abab"]), {"by": "site"}, "have no 'site'"),
        (TABLE.reset_index(), {"by": "site"}, "In unit 'b'.*dates to the index"),
        ({"a": [1.0], "b": [1, np.inf]}, {}, "In unit 'b'.*t=1 is infinite"),
        ({"a": [1.0], "b": []}, {}, "In unit 'b'.*empty"),
        ({"a": [1.0]}, {"inputs": {"u": [1.0]}}, "by unit"),
        ({"a": [1.0]}, {"inputs": {"a": [1.0]}}, "have no names"),
        ({1: [1.0], 2: [1.0]}, {"inputs": {1: {"u": 1}, 2: {}}}, "all units the same"),
    ],
)
def test_bad_input(data, options, says):
    with pytest.raises((TypeError, ValueError), match=says):
        pb.Panel(data, **options)


def test_a_filter_takes_one_series():
    for data in pb.Panel({"a": [1.0]}), {"a": [1.0]}:
        with pytest.raises(TypeError, match=r"Several go in a pb\.Panel"):
            pb.Bootstrap(pb.models.Guarniero(), data)
