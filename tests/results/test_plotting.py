import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates

import particles_backward as pb
from tests.tools import run, state
from tests.zoo import AR, Y


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def filtered(index=None):
    fk = pb.Bootstrap(ssm=AR(), data=Y if index is None else pd.Series(Y, index))
    return run(fk, collect=[pb.IMHP(add_func=state)])


@pytest.mark.parametrize(("smoother", "lines"), [(pb.smooth, 6), (pb.marginals, 1)])
def test_mean_band_and_paths(smoother, lines):
    result, ax = smoother(filtered()), plt.gca()
    assert result.plot(ax, level=0.8) is ax and len(ax.lines) == lines
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.means())
    outline = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(
        np.unique(outline), np.unique(result.quantiles([0.1, 0.9]))
    )


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-01", periods=6),
        pd.date_range("2020-01-01", periods=6, tz="UTC"),
        pd.period_range("2020-01-01", periods=6, freq="D"),
    ],
)
def test_plots_use_the_datas_dates(index):
    pf = filtered(index)
    summary, last = pf.summaries.imhp, dates.date2num(np.datetime64("2020-01-06"))
    for ax in pb.smooth(pf).plot(), summary.plot(), *summary.diagnostics.plot():
        ax.figure.canvas.draw()
        assert ax.lines[0].get_xydata()[-1, 0] == last


def test_diagnostics_and_estimates():
    pf = filtered()
    report = pb.smooth(pf).diagnostics
    panels = report.plot()
    assert [ax.get_ylabel() for ax in panels] == [
        "evaluations",
        "move rate",
        "distinct",
    ]
    np.testing.assert_array_equal(panels[2].lines[0].get_ydata(), report.distinct)
    assert list(pf.summaries.imhp.plot().lines[0].get_ydata()) == pf.summaries.imhp
    with pytest.raises(ValueError, match="3 panels"):
        report.plot(plt.gca())


def test_missing_libraries_are_named(monkeypatch):
    paths = pb.smooth(filtered())
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        paths.plot()
