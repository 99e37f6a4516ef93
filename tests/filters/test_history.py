"""A history in one block is, to all who look, that of `particles`."""

import copy
import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import particles
import pytest

import particles_backward as pb
from tests.tools import poor_on_purpose
from tests.zoo import AR

pytestmark = poor_on_purpose

Y = np.sin(np.arange(40))


def run(smc=pb.SMC, y=Y, N=50):
    np.random.seed(3)
    pf = smc(fk=pb.Bootstrap(AR(), y), N=N, store_history=True)
    pf.run()
    return pf


def contents(hist):
    weights = [(w.lw, w.W, w.ESS, w.log_mean) for w in hist.wgts]
    return hist.X, hist.A[1:], *zip(*weights)


@pytest.mark.parametrize(
    "through", [lambda a: a, copy.deepcopy, lambda a: pickle.loads(pickle.dumps(a))]
)
def test_its_lists_are_those_of_the_host(through):
    ours, stock = through(run()).hist, run(particles.SMC).hist
    assert type(ours.X) is type(ours.A) is type(ours.wgts) is list
    for a, b in zip(contents(ours), contents(stock), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)


@pytest.mark.parametrize(
    "method",
    [
        lambda hist: hist.backward_sampling_mcmc(5),
        lambda hist: hist.backward_sampling_ON2(2),
        lambda hist: hist.extract_one_trajectory(),
        lambda hist: hist.compute_trajectories(),
    ],
)
def test_the_hosts_methods_work_on_it(method):
    def seeded(pf):
        np.random.seed(4)
        return method(pf.hist)

    np.testing.assert_allclose(seeded(run()), seeded(run(particles.SMC)), atol=1e-12)


def test_smoothers_read_it_in_place_and_see_any_later_edit():
    pf = run()
    paths, weights = np.asarray(pb.smooth(pf, rng=1)), pb.marginals(pf)
    assert np.shares_memory(weights.X[7], pf.hist.tail.stretch.block.X)
    assert len(pf.hist.X) == 40 and pf.hist.tail is None
    np.testing.assert_array_equal(pb.smooth(pf, rng=1), paths)
    pf.hist.X[7] = np.full(50, 0.25)
    assert (pb.ffbs_genealogy(pf)[7] == 0.25).all()


def test_a_late_row_goes_back_into_the_block():
    pf, whole = run(y=np.where(np.arange(40) == 30, np.nan, Y), N=20_000), run(N=20_000)
    before = pb.marginals(pf, "mcmc")
    kept = before.means()
    pf.update(pd.Series([Y[30]], pd.Index([30], name="t")))
    assert pf.logLt == pytest.approx(whole.logLt, abs=0.3) and len(pf.hist.X) == 40
    np.testing.assert_array_equal(before.means(), kept)


def test_the_block_goes_with_its_filter():
    gc.disable()
    try:
        pf = run()
        block = weakref.ref(pf.hist.tail.stretch.block.X.base)
        kept = pf.X, pf.Xp, pf.A, pf.wgts, pb.smooth(pf)
        del pf
        assert block() is None and len(kept) == 5
    finally:
        gc.enable()
