"""Rolling histories, series of no fixed length, and whole-number states."""

from functools import partial

import numpy as np
import pandas as pd
import particles
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from tests import exact
from tests.exact import chain_means
from tests.tools import assert_agrees, bootstrap, product, run, state
from tests.zoo import AR, OU, OnlySimulated, Y, chain

LONG = np.tile(Y, 3)


class Driven(AR):
    def PX(self, t, xp):
        return dists.Normal(0.8 * xp + np.cos(t) / 2, 0.7)


@pytest.mark.parametrize("smc", [pb.SMC, particles.SMC])
@pytest.mark.parametrize("smoother", [pb.smooth, pb.ffbs_hybrid, pb.marginals])
def test_a_rolling_history_is_fixed_lag_smoothing(smc, smoother):
    fk = pb.Bootstrap(Driven(), LONG)
    found = [smoother(run(fk, 600, smc, store_history=5)) for _ in range(12)]
    shift = np.append(0, np.cos(np.arange(1, 18)) / 2)
    truth = exact.gaussian_posterior(LONG, 0.8, 0.49, 1.0, 0.64, 1.0, shift=shift)[0]
    assert_agrees([result.means() for result in found], truth[-5:], within=0.15)
    assert list(found[0].to_pandas().index) == [13, 14, 15, 16, 17]
    assert found[0].plot().lines[0].get_xdata()[0] == 13


def test_the_times_of_a_window():
    dates = pd.date_range("2024-01-01", periods=18)
    fk = pb.Bootstrap(OU(), pd.Series(LONG, dates))
    pf = pb.CoupledSMC(fk, 300, "itr", store_history=4)
    next(pf), next(pf)
    assert pb.smooth(pf).time_index.equals(dates[:2])
    pf.run()
    paths = pb.smooth(pf)
    assert paths.time_index.equals(dates[-4:])
    assert paths.additive(lambda t, xp, x: t + 0 * x) == 14 + 15 + 16 + 17
    with pytest.raises(ValueError, match="t=14 needs a state from before"):
        paths.additive(product)
    later = paths.additive(lambda t, xp, x: 0 * x if t == 14 else xp * x)
    assert later == pytest.approx(np.mean(paths[1:] * paths[:-1]) * 3)
    with pytest.raises(ValueError, match="Pass the filter"):
        pb.smooth(pf.hist)


@pytest.mark.parametrize("T", [np.inf, None, 2])
@pytest.mark.parametrize("base", [ssms.Bootstrap, pb.Bootstrap])
def test_a_series_of_no_fixed_length(base, T):
    Until = type("Until", (base,), {"T": T, "done": lambda self, smc: smc.t >= 5})
    pf = run(Until(ssm=AR(), data=Y), 3000, pb.SMC, collect=[pb.IMHP(add_func=state)])
    truth = AR().posterior(Y[:5])[0][:, 0]
    np.testing.assert_allclose(pb.smooth(pf).means(), truth, atol=0.1)
    assert pf.summaries.imhp[-1] == pytest.approx(truth.sum(), abs=0.25)


@pytest.mark.parametrize("smoother", [pb.smooth, pb.ffbs_hybrid])
def test_many_discrete_states(smoother):
    model, y = chain(40), Y + 20
    found = [smoother(bootstrap(model, y, 1500)).means() for _ in range(10)]
    assert_agrees(found, chain_means(model, y), within=0.15)


@pytest.mark.parametrize(
    "hide", [OnlySimulated, lambda law: dists.Dirac(law.rvs())], ids=["law", "Dirac"]
)
def test_simulated_counts_need_no_coupling(hide):
    known, y = chain(4), np.tile(Y, 5) + 1.5
    model = chain(4)
    model.PX = lambda t, xp: hide(known.PX(t, xp))
    make = partial(run, pb.Bootstrap(model, y), 300, collect=[pb.ITRC(add_func=state)])
    filters, truth = [make() for _ in range(40)], chain_means(known, y)
    for smoother in pb.smooth, pb.ffbs_coupled, pb.marginals:
        assert_agrees([smoother(pf).means() for pf in filters], truth, within=0.25)
    assert_agrees([pf.summaries.itrc[-1] for pf in filters], truth.sum(), within=1.5)


def test_counts_that_seldom_coincide():
    model = AR(PX=lambda t, xp: OnlySimulated(dists.Poisson(1e10 + 0 * xp)))
    model.PY = lambda t, xp, x: dists.Normal(x / 1e10)
    model.PX0 = lambda: dists.Poisson(1e10)
    with pytest.warns(pb.SmoothingWarning, match="Too few particles coincide"):
        pb.smooth(bootstrap(model, Y))


@pytest.mark.parametrize("smoother", [pb.smooth, pb.ffbs_direct])
def test_a_switching_state_after_a_stock_filter(smoother):
    known = chain(3)

    class Switching(AR):
        def PX0(self):
            return dists.IndepProd(known.PX0(), dists.Normal())

        def PX(self, t, xp):
            return dists.IndepProd(known.PX(t, xp[:, 0].astype(int)), dists.Normal())

        def PY(self, t, xp, x):
            return dists.Normal(x[:, 0] + 0.6 * x[:, 1], 0.8)

    found = [
        smoother(bootstrap(Switching(), Y + 1, 500)).means()[:, 0] for _ in range(10)
    ]
    assert_agrees(found, chain_means(known, Y + 1), within=0.15)
