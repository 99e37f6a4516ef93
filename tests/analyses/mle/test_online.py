"""`fit_online`, against the exact maximum of the same data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists

import particles_backward as pb
from benchmarks.streams import STREAMS, Linear, errors_of, exact_fit
from particles_backward.analyses.mle.recursion import Iterate
from tests.tools import poor_on_purpose, warned
from tests.zoo import OU

LINEAR = STREAMS["linear"]
NEAR = {"rho": 0.7, "sigma": 0.8, "noise": 0.7}


def learn(y, Model=Linear, start=NEAR, bounds=LINEAR.bounds, N=300, **options):
    return pb.fit_online(Model, start, y, bounds, N=N, rng=1, **options)


def values(live):
    return np.array(list(live.theta.values()))


def assert_near_the_top(live, y):
    theta, stderr = exact_fit(LINEAR, y)
    assert np.abs((values(live) - theta) / stderr).max() < 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", STREAMS)
def test_one_pass_from_a_far_start(name, seed):
    # This stream has a surge that is at the edge of the reach of 1000 particles.
    more = {"N": 4000} if (name, seed) == ("volatility", 2) else {}
    assert np.abs(errors_of(STREAMS[name], seed, **more)).max() < 3


def test_gaps():
    y = LINEAR.data(1, 6000)
    y[np.random.rand(6000) < 0.2] = y[:30] = y[3000:3400] = np.nan
    assert_near_the_top(live := learn(y), y)
    assert "still moving" not in repr(live)


def test_an_outlier_is_named_and_does_no_lasting_harm():
    y, fits = LINEAR.data(2, 6000), []
    spoilt = np.where(np.isin(np.arange(6000), [100, 4000]), 500.0, y)
    messages = warned(lambda: fits.append(learn(spoilt)))
    assert any("row at t=4000 pulls" in message for message in messages)
    assert_near_the_top(fits[0], y)


def test_forgetting_follows_a_shift():
    later = LINEAR._replace(truth=LINEAR.truth | {"noise": 2.0})
    y = np.append(LINEAR.data(3, 3000), later.data(4, 3000))
    noise = learn(y, forget=0.997).iterates["noise"]
    assert noise[2000:3000].mean() == pytest.approx(1.0, abs=0.1)
    assert noise[4500:].mean() == pytest.approx(2.0, abs=0.2)


def test_it_keeps_to_bounds():
    live = learn(LINEAR.data(5, 4000), bounds=LINEAR.bounds | {"rho": (0, 0.75)})
    assert 0.73 < live.theta["rho"] <= live.iterates["rho"].max() <= 0.75


@poor_on_purpose
def test_with_no_bounds_a_step_to_an_explosive_model_is_taken_back(monkeypatch):
    """Far starts make such a step in about one run of a hundred, so it is forced."""
    y, after = LINEAR.data(5, 3000), Iterate.after

    def rashly(now, *args):
        new = after(now, *args)
        return new._replace(u=np.append(2.5, new.u[1:])) if new.n == 100 else new

    monkeypatch.setattr(Iterate, "after", rashly)
    assert_near_the_top(learn(y, bounds=None), y)


@poor_on_purpose
def test_an_outlier_is_not_taken_for_an_atom():
    y = LINEAR.data(5, 100)
    y[[19, 39]] = 1e4  # the ends of the first blocks, where atoms are looked for
    assert len(learn(y).iterates["noise"]) == 100


def test_an_estimate_that_is_on_its_way_warns():
    start = {"rho": 0.0, "sigma": 30.0, "noise": 50.0}
    messages = warned(lambda: learn(LINEAR.data(6, 100), start=start))
    assert any("still moving" in message for message in messages)


@poor_on_purpose
@pytest.mark.parametrize("size", [1, 37])
def test_rows_in_any_batches_give_the_fit_of_the_whole(size):
    y = LINEAR.data(7, 200)
    live = learn(y[:60], N=10_000)
    for t in range(60, 200, size):
        live.update(y[t : t + size])
    whole = learn(y, N=10_000).to_pandas().to_numpy()
    assert live.to_pandas().to_numpy() == pytest.approx(
        whole, abs=0.05
    )  # a third of an se


@poor_on_purpose
def test_a_late_row_takes_the_place_of_a_wrong_one():
    y = pd.Series(LINEAR.data(8, 1000), pd.date_range("2020", periods=1000))
    wrong = y.copy()
    wrong.iloc[-90:] *= 3
    live, right = learn(wrong, forget=0.99), learn(y, forget=0.99)
    assert np.abs(values(live) - values(right)).max() > 0.2
    before = live.to_pandas()
    with pytest.raises(ValueError, match=r"history of 101 steps.*keeps 100"):
        live.update(y.iloc[-101:] + 1)
    assert live.to_pandas().equals(before)
    live.update(y.iloc[-90:])
    assert live.to_pandas()[:-90].equals(before[:-90])
    assert values(live) == pytest.approx(values(right), abs=0.1)


class Regression(Linear):
    def PY(self, t, xp, x):
        return dists.Normal(x + self.slope * self.u[t], self.noise)


@poor_on_purpose
def test_inputs_grow_with_the_rows():
    u = np.random.randn(3000)
    y = LINEAR.data(9, 3000) + 2 * u

    def make(slope):
        return Regression(slope=slope, u=u[:100], **LINEAR.truth)

    live = learn(y[:100], make, {"slope": 0.0}, None)
    for t in range(100, 3000, 725):
        live.update(y[t : t + 725], {"u": u[t : t + 725]})
    assert live.theta["slope"] == pytest.approx(2.0, abs=0.08)
    assert live.model.u.tolist() == u.tolist()


@poor_on_purpose
def test_a_pickled_fit_goes_on_where_it_was():
    y = LINEAR.data(10, 700)
    both = [live := learn(y[:500]), pickle.loads(pickle.dumps(live))]
    for each in both:
        each.update(pd.Series({450: 0.0}).rename_axis("t"))
        each.update(y[500:])
    assert values(both[0]).tolist() == values(both[1]).tolist()


@poor_on_purpose
def test_it_keeps_no_old_particles():
    live = learn(LINEAR.data(11, 1000), N=100)
    size = len(pickle.dumps(live))
    live.update(LINEAR.data(12, 5000))
    assert len(pickle.dumps(live)) - size < 5000 * 100  # a cloud takes 800 bytes


@poor_on_purpose
def test_its_table_and_plot():
    days = pd.date_range("2020", periods=90)
    live = learn(pd.Series(LINEAR.data(13, 90), days))
    table = live.to_pandas()
    assert table.index.equals(days) and table.iloc[-1].to_dict() == live.theta
    assert table.iloc[0].to_dict() == pytest.approx(NEAR)
    assert "after 90 rows, still moving" in repr(live)
    assert live.model.rho == live.theta["rho"]
    for panel, name in zip(live.plot(), NEAR):
        assert panel.lines[0].get_ydata().tolist() == live.iterates[name].tolist()


class Boxed(Linear):
    def PX(self, t, xp):
        return dists.Uniform(self.rho * xp - self.sigma, self.rho * xp + self.sigma)


class Sticky(Linear):
    def PX(self, t, xp):
        move = dists.Normal(xp, self.sigma)
        return dists.Mixture([0.5, 0.5], dists.Dirac(self.rho * xp), move)


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"Model": OU, "start": {"rate": 1.0}, "bounds": None}, r"simulated.*pb\.fit"),
        ({"Model": Boxed}, r"moves the support.*pb\.fit"),
        ({"Model": Sticky}, r"rho moves.*an atom.*pb\.fit"),
        ({"forget": 1.5}, "forget"),
        ({"start": NEAR | {"rho": 2.0}}, "outside its bounds"),
    ],
)
def test_what_it_refuses(options, says):
    with pytest.raises((ValueError, NotImplementedError), match=says):
        learn(LINEAR.data(14, 200), **options)
