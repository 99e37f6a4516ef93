"""The inputs of a panel take effect, or are refused."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from particles import kalman
from particles import state_space_models as ssms
from scipy import interpolate

import particles_backward as pb

ZEROS, GRAMS = np.zeros(3), np.array([0.0, 0.001, 0.005])


class Dosed(ssms.StateSpaceModel):
    """The state adds up the doses from t=1, and the data say next to nothing."""

    def PX0(self):
        return dists.Normal(0.0, 0.01)

    def PX(self, t, xp):
        return dists.Normal(xp + self.amount(t), 0.01)

    def PY(self, t, xp, x):
        return dists.Normal(x, 100.0)

    def amount(self, t):
        return self.dose[t]


class Scaled(Dosed):
    def __init__(self, grams, log_size=0.0):
        self.grams, self.dose, self.size = grams, 1000 * grams, np.exp(log_size)


class ReadsBoth(Scaled):
    def amount(self, t):
        return self.dose[t] + self.grams[t]


class ByKeywords(Dosed):
    def __init__(self, **keywords):
        super().__init__(**keywords)
        self.dose = 1000 * self.grams


@dataclass
class Record(Dosed):
    grams: np.ndarray

    def __post_init__(self):
        self.dose = 1000 * self.grams


class Curve(Dosed):
    def __init__(self, grams):
        self.grams, self.amount = grams, interpolate.interp1d(range(3), 1000 * grams)


class Closure(Dosed):
    def __init__(self, grams):
        self.grams, self.amount = grams, lambda t: 1000 * self.grams[t]


def unit(**inputs):
    return pb.Panel({"a": ZEROS}, inputs={"a": inputs})


def means(model, panel):
    return pb.smooth_series(model, panel, 200, None)["a"].means()


def assert_means(model, panel, due):
    np.testing.assert_allclose(means(model, panel), due, atol=0.02)


@pytest.mark.parametrize(
    "Model", [Scaled, ReadsBoth, ByKeywords, Record, Curve, Closure]
)
def test_what_a_constructor_derives_is_not_left_stale(Model):
    model = Model(grams=ZEROS.copy())
    with pytest.raises(ValueError, match=r"constructor of \w+ does more with 'grams'"):
        means(model, unit(grams=GRAMS))
    assert not model.grams.any()


def test_fits_and_samplers_refuse_it_too():
    def make(log_size):
        return ReadsBoth(ZEROS, log_size)

    with pytest.raises(ValueError, match="constructor of ReadsBoth does more with"):
        pb.fit(make, {"log_size": 0.1}, unit(grams=GRAMS))
    with pytest.raises(ValueError, match="constructor of ReadsBoth does more with"):
        pb.sample_posterior(make, {"log_size": dists.Normal()}, unit(grams=GRAMS))


def test_a_prior_that_is_mostly_invalid_skips_no_check():
    def make(log_size):
        if abs(log_size) > 1e-3:
            raise ValueError("out of range")
        return ReadsBoth(ZEROS, log_size)

    with pytest.raises(ValueError, match="constructor of ReadsBoth does more with"):
        pb.sample_posterior(make, {"log_size": dists.Normal()}, unit(grams=GRAMS))


def test_the_cures_work():
    class Lazy(Dosed):
        @cached_property
        def dose(self):
            return 1000 * self.grams

    model = Lazy(grams=ZEROS)
    assert not model.dose.any()
    assert_means(model, unit(grams=GRAMS), [0, 1, 6])
    assert_means(ByKeywords(grams=ZEROS), unit(dose=1000 * GRAMS), [0, 1, 6])


def test_a_harmless_constructor_is_no_obstacle():
    calls = []

    class Tidy(Dosed):
        def __init__(self, dose, log_size):
            self.dose, self.size = np.asarray(dose), np.exp(log_size)
            self.rng = np.random.default_rng()
            calls.append(log_size)
            self.link = lambda x: self.size * x

        def amount(self, t):
            return self.link(self.dose[t])

    assert_means(Tidy(ZEROS, 0.0), unit(dose=[0.0, 1.0, 5.0]), [0, 1, 6])
    assert calls == [0.0]


def test_a_stock_model_that_derives_from_an_input():
    with pytest.raises(ValueError, match="LinearGauss does more with 'rho'"):
        means(kalman.LinearGauss(), unit(rho=0.1))


def test_an_input_that_nothing_reads():
    with pytest.raises(ValueError, match="no use for an input 'age'"):
        means(Dosed(dose=GRAMS, age=1), unit(age=2))


def test_an_input_that_is_read_only_later():
    class Later(Dosed):
        def amount(self, t):
            return self.dose[t] if t > 5 else 1.0

    assert_means(Later(), unit(dose=GRAMS), [0, 1, 2])


def test_an_input_that_few_units_read():
    class Some(Dosed):
        def amount(self, t):
            return getattr(self, "dose", ZEROS)[t] if self.arm == "treated" else 0.0

    arms = {"b": "control", "a": "treated"}
    inputs = {k: {"arm": arm, "dose": np.ones(4)} for k, arm in arms.items()}
    assert_means(
        Some(), pb.Panel({"b": np.zeros(4), "a": ZEROS}, inputs=inputs), [0, 1, 2]
    )


class Doubling(pb.DiffusionModel):
    default_params = {"nsteps": 1, "rate": 1.0}

    def PX0(self):
        return dists.Normal(1.0, 0.001)

    def PY(self, t, xp, x):
        return dists.Normal(x, 100.0)

    def drift(self, t, x):
        return self.rate * x

    def diffusion(self, t, x):
        return 0.001


def test_inputs_that_a_fit_cannot_honour():
    with pytest.raises(ValueError, match="both a parameter and an input"):
        pb.fit(Doubling, {"rate": 1.0}, unit(rate=2.0))
    with pytest.raises(ValueError, match="nsteps cannot be an input"):
        pb.fit(Doubling, {"rate": 1.0}, unit(nsteps=2))


def visits(dt, days=None):
    table = pd.DataFrame({"unit": "a", "y": 0.0, "dt": dt})
    table.index = table.index if days is None else pd.Index(days, name="day")
    return pb.Panel(table, by="unit", inputs=["dt"])


def test_gaps_as_a_column():
    for panel in (
        visits([0, 1, 3]),
        visits([np.nan, 1, 3]),
        visits([2, 1, 3], [2, 3, 6]),
    ):
        with pytest.raises(ValueError, match=r"input dt.*shift\(-1\)"):
            means(Doubling(), panel)
    for panel in visits([1, 3, np.nan]), visits([1, 3, 2], [2, 3, 6]), unit(dt=[1, 3]):
        assert_means(Doubling(), panel, [1, 2, 8])
    with pytest.raises(ValueError, match="a gap for each of the 3 rows"):
        means(Doubling(), visits([1, 3, 2]))
    with pytest.raises(ValueError, match="dt must be a positive number"):
        means(Doubling(), unit(dt=[1, -3]))


def test_a_column_of_gaps_goes_on_in_a_forecast():
    paths = pb.smooth_series(Doubling(), visits([1, 3, np.nan]))
    ahead = pb.forecast(paths, 1, inputs={"a": {"dt": [0.5]}})
    assert ahead["a"].states.means()[0] == pytest.approx(12, abs=0.02)


def test_text_in_an_input():
    table = pd.DataFrame({"unit": list("aaabb"), "y": 0.0, "dose": [*"1234", "n/a "]})
    panel = pb.Panel(table, by="unit", inputs=["dose"])
    for job in lambda: means(Dosed(), panel), lambda: pb.fit(Dosed, {"b": 1}, panel):
        with pytest.raises(TypeError, match=r"unit 'b'.*'dose'.*row 1 holds 'n/a '"):
            job()
    equal = type("Equal", (Dosed,), {"amount": lambda s, t: s.dose[t] == 2})()
    with pytest.raises(TypeError, match="write them as words"):
        means(equal, panel)


@pytest.mark.parametrize("blank", [np.nan, np.inf])
def test_a_blank_in_an_input(blank):
    with pytest.raises(ValueError, match=r"unit 'a': Row 1 of the input 'dose' holds"):
        means(Dosed(), unit(dose=np.array([blank, blank, 1])))
    assert_means(Dosed(), unit(dose=np.array([blank, 1, 1])), [0, 1, 2])


def test_a_blank_input_of_a_missing_observation():
    class Offset(Dosed):
        def PY(self, t, xp, x):
            return dists.Normal(x + self.u[t], 100.0)

    y = np.array([0, np.nan, 0])
    panel = pb.Panel({"a": y}, inputs={"a": {"u": y}})
    assert_means(Offset(dose=np.ones(3)), panel, [0, 1, 2])


def test_nullable_inputs_are_numbers():
    dose = pd.Series([pd.NA, True, False], dtype="boolean")
    assert_means(Dosed(), unit(dose=dose), [0, 1, 1])
