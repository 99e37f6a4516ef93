"""Data that are assigned, or edited, after a filter has begun."""

import numpy as np
import pandas as pd
import particles
import pytest
from particles import distributions as dists

import particles_backward as pb
from tests.tools import run
from tests.zoo import AR, Lagged, Y

pytestmark = pytest.mark.parametrize("smc", [particles.SMC, pb.SMC])

DAYS = pd.date_range("2025", periods=12)
LONG = np.tile(Y, 2)


@pytest.mark.parametrize(
    ("second", "says"),
    [
        (np.where(np.arange(12) == 2, 3.0, LONG), "row 2 has changed"),
        (np.where(np.arange(12) == 0, np.nan, LONG), "row 0 has changed"),
        (np.column_stack([LONG, LONG]), "row 0 has changed"),
        (Y[:3], "now have 3"),
        (pd.Series(Y, DAYS[6:]), "dates are not those from 2025-01-01"),
    ],
)
def test_the_old_rows_must_be_kept(smc, second, says):
    pf = run(pb.Bootstrap(AR(), pd.Series(Y, DAYS[:6])), smc=smc)
    pf.fk.data = second
    with pytest.raises(ValueError, match=f"{says}.*pf.update"):
        pf.run()
    assert pf.t == 6
    pf.fk.data = pd.Series(LONG, DAYS)
    pf.run()
    assert pb.smooth(pf).time_index.equals(DAYS)


def test_a_late_value_that_is_written_in_place(smc):
    pf = run(pb.Bootstrap(AR(), [np.nan, *Y]), smc=smc)
    pf.fk.data[0] = 3.0
    pf.fk.data = np.append(pf.fk.data, 0.0)
    with pytest.raises(ValueError, match="row 0 has changed"):
        pf.run()


def test_rows_ahead_may_be_filled_in(smc):
    fk = pb.Bootstrap(AR(), np.full(6, np.nan))
    pf = smc(fk=fk, N=20_000)
    for t, y in enumerate(Y):
        fk.data[t] = y
        next(pf)
    pf.run()
    assert pf.logLt == pytest.approx(AR().posterior(Y)[2], abs=0.05)


def test_counts_may_gain_a_gap_and_a_new_filter_takes_any_data(smc):
    pf = run(fk := pb.Bootstrap(AR(), [1, 2]), smc=smc)
    fk.data = [1, 2, None, 1]
    pf.run()
    fk.data = Y
    assert (pf.t, run(fk, smc=smc).t) == (4, 6)


def test_a_list_that_grows(smc):
    pf = run(pb.Bootstrap(AR(), y := [0.0, 0.0]), smc=smc)
    y.append(1.0)
    with pytest.raises(ValueError, match="grown to 3 rows"):
        pf.run()
    pf.fk.data = y
    pf.run()
    assert pf.t == 3


class Dosed(AR):
    def PX(self, t, xp):
        return dists.Normal(xp + self.dose[t], 0.01)

    def PY(self, t, xp, x):
        return dists.Normal(x, 1000.0)

    def PX0(self):
        return dists.Normal(0.0, 0.01)


@pytest.mark.parametrize("kind", [list, pd.Series, lambda u: dict(enumerate(u))])
def test_an_input_that_grows_in_place(smc, kind):
    pf = run(pb.Bootstrap(ssm := Dosed(dose=kind([1.0] * 3)), np.zeros(3)), smc=smc)
    for t in 3, 4:
        ssm.dose[slice(t, None) if kind is list else t] = [1.0] if kind is list else 1.0
    pf.fk.data = np.zeros(5)
    pf.run()
    assert pb.smooth(pf).means() == pytest.approx(np.arange(5), abs=0.01)
    ssm.dose[2] = 1.01
    with pytest.raises(ValueError, match="dose differs"):
        pb.smooth(pf)


def test_longer_data_when_the_observation_uses_the_past(smc):
    pf = run(pb.Bootstrap(Lagged(), Y), 5000, smc)
    pf.fk.data = LONG
    pf.run()
    due = Lagged().posterior(LONG)[0][:, 0]
    assert pb.smooth(pf).means() == pytest.approx(due, abs=0.1)
