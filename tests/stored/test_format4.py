"""What version 0.4.0 added: it opens, gives its values and runs on."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import particles_backward as pb
from benchmarks import long_series
from tests import exact
from tests.zoo import AR

from . import make
from .make import DAYS, PUSH, VISITS, YEARS

load = partial(make.reload, "format4")


def assert_filter(pf, posterior, sums="imhp"):
    mean, _, loglik = posterior
    assert pf.logLt == pytest.approx(loglik, abs=0.4)
    assert getattr(pf.summaries, sums)[-1] == pytest.approx(mean.sum(), abs=0.8)
    assert pb.ffbs_genealogy(pf).means() == pytest.approx(mean[-5:, 0], abs=0.25)


def test_a_filter_after_dated_and_late_updates():
    def posterior(y):
        return AR().posterior(y, shift=np.append(0.0, PUSH[1 : len(y)]))

    pf = load("updated")
    assert pf.fk.time_index.equals(DAYS.index[:10])
    assert_filter(pf, posterior(DAYS[:10].mask(np.arange(10) == 8)))
    pf.update(DAYS.iloc[[8, 11]], {"push": PUSH[10:12]})
    assert_filter(pf, posterior(DAYS[:12].mask(np.arange(12) == 10)))
    ahead = pb.forecast(pf, 2, inputs={"push": PUSH[12:14]})
    assert ahead.time_index.equals(DAYS.index[12:14])


def test_a_filter_at_uneven_times():
    pf, gaps = load("updated_uneven"), np.diff(VISITS.index)
    pf.update(VISITS.iloc[5:], {"dt": gaps[-1]})
    F = 0.8 ** np.append(1.0, gaps)[:, None, None]
    posterior = exact.gaussian_posterior(VISITS, F, 1 - F**2, 1.0, 0.64, 1.0)
    assert_filter(pf, posterior, "genealogy")
    assert pf.fk.time_index.equals(VISITS.index)


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("text", range(6)),
        ("reversed", range(5, -1, -1)),
        ("closed_up", [0, 1, 2, 5, 6, 7]),
    ],
)
def test_rows_stay_as_the_filter_took_them(name, rows):
    pf, y = load(name), DAYS.iloc[list(rows)]
    assert_filter(pf, AR().posterior(y))
    assert pd.to_datetime(pb.smooth(pf).time_index).equals(y.index[1:])


@pytest.mark.parametrize("name", ["text", "closed_up"])
def test_such_a_filter_goes_on_by_its_dates(name):
    pf = load(name)
    pf.update(DAYS[9:10])
    gaps = 3 if name == "text" else 1
    assert pf.t == 7 + gaps and np.isnan(pf.fk.data).sum() == gaps
    assert pb.forecast(pf, 1).time_index[0] == DAYS.index[10]


def test_rows_that_were_taken_backwards_take_no_more():
    pf = load("reversed")
    with pytest.raises(ValueError, match="Run a new filter"):
        pf.update(DAYS[6:7])
    assert list(pb.forecast(pf, 1).time_index) == [6]


def test_a_live_fit_goes_on():
    live = load("live")
    stored = live.iterates["rho"]
    assert live.time_index.equals(DAYS.index[:300]) and len(live.plot()) == 1
    live.update(DAYS[300:])
    np.testing.assert_array_equal(live.iterates["rho"][:280], stored[:280])
    rhos = np.linspace(-0.5, 0.9, 29)
    logliks = [exact.kalman_smoother(DAYS, rho, 0.49, 1, 0.64, 1)[2] for rho in rhos]
    assert live.theta["rho"] == pytest.approx(rhos[np.argmax(logliks)], abs=0.15)
    assert live.to_pandas().index.equals(DAYS.index)


def test_a_fit_with_a_profile():
    stored = load("profiled")
    fit = stored["fit"]
    for profile in stored["profile"], fit.profile("rho"):
        ends = [AR(rho=rho).posterior(YEARS)[2] for rho in profile.interval]
        assert fit.loglik - np.array(ends) == pytest.approx(1.92, abs=0.1)
        assert profile.plot() and len(profile.to_pandas()) == len(profile.values)


def test_lagged_paths():
    paths, case = load("lagged"), long_series.fast_and_slow(120, pull=0.9)
    assert paths.lags.shape == (2,) and paths.to_pandas().index.equals(DAYS.index[:120])
    for means in paths.means(), -paths.apply(lambda t, x: -x).means():
        assert np.all(long_series.in_sd(means - case.mean, case.sd) < 0.15)
    assert pb.forecast(paths, 1).time_index[0] == DAYS.index[120]


def test_a_result_of_apply():
    squares, (mean, cov, _) = load("applied"), AR().posterior(YEARS)
    due = mean[:, 0] ** 2 + np.diag(cov[:, 0, :, 0])
    assert np.all(np.abs(squares.means() - due) < 0.05 + 5 * squares.mc_stderr)
    assert squares.plot().get_ylabel() == "f" and squares.to_pandas().index[0] == 2001
    roots = squares.apply(lambda t, x: np.sqrt(x))
    assert np.all(roots.means() >= np.abs(mean[:, 0]) - 0.1)
