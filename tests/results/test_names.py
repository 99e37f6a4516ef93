"""The user's names label every table and plot, and stay text."""

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists

import particles_backward as pb
from tests.tools import poor_on_purpose, run
from tests.zoo import AR, Y

ODD = r"US$ 5% \to CA$ <b>"
DAYS = pd.date_range("2025", periods=6, name=ODD)
TABLE = pd.DataFrame({"east": Y, ODD: -Y}, DAYS)
PAIR = AR(PY=lambda t, xp, x: dists.IndepProd(dists.Normal(x), dists.Normal(-x)))


def drawn(axes):
    axes = np.ravel(axes)
    axes[0].figure.canvas.draw()
    return [text for ax in axes for text in (ax.get_xlabel(), ax.get_ylabel())]


@pytest.fixture(scope="module")
def paths():
    return pb.smooth_series(PAIR, TABLE, 200, rng=1)


@poor_on_purpose
def test_tables(paths):
    pf = run(pb.Bootstrap(PAIR, TABLE[:4]), smc=pb.SMC)
    pf.update(TABLE[4:])
    panel = pb.smooth_series(PAIR, pb.Panel({"a": TABLE, "b": TABLE}), 100, None)
    post = pb.sample_posterior(lambda b: PAIR, {"b": dists.Normal()}, TABLE, 5, 1)
    for result in (
        *(pb.forecast(each, 2, 50) for each in (paths, pf, post)),
        *(each.observations() for each in (paths, pb.smooth(pf), post.paths)),
        *(pb.residuals(each) for each in (paths, panel)),
    ):
        assert list(result.to_pandas().columns.unique(0)[:2]) == ["east", ODD]
        assert "east" in (html := result._repr_html_()) and "<b>" not in html[10:]


def test_plots(paths):
    assert ODD in drawn(paths.plot())
    assert drawn(pb.forecast(paths, 2, 50).plot(column=ODD))[1:3] == [ODD, ODD]
    assert f"residual of {ODD}" in drawn(pb.residuals(paths).plot(column=ODD))
    assert drawn(paths.observations().plot(component="east"))[1] == "east"
    lone = pb.smooth_series(AR(), TABLE["east"], 100, None)
    assert drawn(pb.forecast(lone, 2, 50).plot())[1] == "east"


@poor_on_purpose
def test_the_names_of_fields_and_parameters():
    named = AR(
        PX0=lambda: dists.StructDist({ODD: dists.Normal()}),
        PX=lambda t, xp: dists.StructDist({ODD: dists.Normal(xp[ODD])}),
        PY=lambda t, xp, x: dists.Normal(x[ODD]),
    )
    paths = pb.smooth_series(named, Y, 100, None)
    assert ODD in drawn(paths.plot()) and ODD in drawn(pb.forecast(paths, 1, 50).plot())

    def make(**theta):
        return AR(rho=theta[ODD])

    fit = pb.fit(make, {ODD: 0.5}, np.tile(Y, 5))
    post = pb.sample_posterior(make, {ODD: dists.Beta()}, Y, 5, 1)
    for result in fit, fit.profile(ODD), post, pb.fit_online(make, {ODD: 0.5}, Y, N=20):
        assert ODD in drawn(result.plot())


def test_observations_are_drawn_at_their_dates():
    y = TABLE["east"].drop(DAYS[2])[::-1]
    paths = pb.smooth_series(AR(), y, 100, None)
    for given in True, y:
        points = paths.plot(npaths=0, observations=given).lines[-1]
        np.testing.assert_array_equal(points.get_ydata(), y.reindex(DAYS))


@pytest.mark.parametrize("n", [1, 5, 14])
def test_the_plots_of_a_panel(n):
    names = [ODD, *range(1, n)]
    paths = pb.smooth_series(
        AR(), pb.Panel(dict.fromkeys(names, TABLE["east"])), 50, None
    )
    shown = min(n, 12)
    for result, options, width in (
        (paths, {"observations": True}, 1),
        (paths, {"component": [0, 0]}, 2),
        (pb.forecast(paths, 2, 50), {}, 2),
    ):
        axes = result.plot(**options)
        assert axes.shape == (shown, width) and ODD in drawn(axes)
        assert [ax.get_title("right") for ax in axes[:, 0]] == list(map(str, names))[
            :shown
        ]
    line = paths.plot()[-1, 0].lines[0]
    np.testing.assert_array_equal(line.get_ydata(), paths[names[shown - 1]].means())
