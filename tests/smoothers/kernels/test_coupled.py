from functools import partial

import numpy as np
import pytest
from particles import state_space_models as ssms

import particles_backward as pb
from particles_backward.filters.coupled import Partners
from tests.tools import (
    assert_law,
    bootstrap,
    one_step,
    pair_counts,
    poor_on_purpose,
    run,
    state,
)
from tests.zoo import AR, OU, Y


def test_equal_states_pool_their_ancestors_by_weight():
    x, A = np.array([1.0, 2, 1, 3, 1, 2]), np.array([0, 1, 2, 3, 4, 1])
    w = np.array([1.0, 2, 3, 2, 2, 1])
    hist = one_step(AR(), np.arange(6.0), np.zeros(6), x, A, np.log(w))
    hist.fk = pb.CoupledBootstrap(ssm=AR(), data=Y[:2])
    pools = (x[:, None] == x) * w
    B = pools / pools.sum(axis=1, keepdims=True) @ np.eye(6)[A]
    paths = pb.ffbs_coupled(hist, 50_000)
    assert_law(pair_counts(paths, 6), w[:, None] * B)
    np.testing.assert_allclose(pb.marginals(hist).W[0], w @ B / w.sum())
    # The two copies of state 2 share their ancestor, so they did not meet.
    assert paths.diagnostics.meeting_rate[1] == 3 / 6


def test_a_partners_ancestor_gets_its_share():
    pf = run(pb.Bootstrap(ssm=AR(), data=Y[:2]), 20, pb.CoupledSMC, scheme="itr")
    B, share = np.random.permutation(20), np.random.rand(20)
    pf.hist.partners[1] = Partners(B, share)
    law = np.eye(20)[pf.A] * (1 - share[:, None]) + np.eye(20)[B] * share[:, None]
    assert_law(pair_counts(pb.ffbs_coupled(pf, 50_000), 20), pf.W[:, None] * law)
    np.testing.assert_allclose(pb.marginals(pf).W[0], pf.W @ law)


@pytest.mark.parametrize(
    ("scheme", "collector"), [("itrc", pb.ITRC), ("itr", pb.ITR)], ids=str
)
def test_both_schemes_move_and_resist_coalescence(scheme, collector):
    fk = pb.Bootstrap(ssm=OU(), data=np.tile(Y, 25))
    collect = [collector(add_func=state), pb.Genealogy(add_func=state)]
    pf = run(fk, 200, pb.CoupledSMC, scheme=scheme, ESSrmin=1, collect=collect)
    online = getattr(pf.summaries, scheme)
    assert online.diagnostics.meeting_rate[1:].mean() > 0.6
    assert online.diagnostics.move_rate[1:].mean() > 0.25
    assert pb.smooth(pf).diagnostics.distinct[0] > 20
    assert pb.ffbs_genealogy(pf).diagnostics.distinct[0] < 8
    # Online and marginal smoothing apply the same matrices, from opposite ends.
    assert online[-1] == pytest.approx(pb.marginals(pf).means().sum())
    assert online[-1] != pytest.approx(pf.summaries.genealogy[-1])


def test_a_filter_that_was_not_coupled_is_refused():
    for collector in pb.ITRC, pb.ITR:
        with pytest.raises(ValueError, match="not coupled"):
            bootstrap(OU(), Y, collect=[collector(add_func=state)])
    with pytest.raises(ValueError, match="not coupled"):
        pb.ffbs_coupled(bootstrap(OU(), Y))
    with pytest.raises(ValueError, match='scheme "itrc"'):
        run(pb.CoupledBootstrap(ssm=OU(), data=Y), collect=[pb.ITR(add_func=state)])


@pytest.mark.parametrize(
    "smoother",
    [pb.smooth, pb.ffbs_mcmc, pb.ffbs_reject, pb.ffbs_hybrid, pb.marginals],
)
def test_smoothers_that_need_a_density_point_to_coupling(smoother):
    with pytest.raises(NotImplementedError, match="CoupledBootstrap"):
        smoother(bootstrap(OU(), Y))


@pytest.mark.parametrize("collector", [pb.IMHP, pb.ParisReject, pb.ForwardAdditive])
def test_collectors_that_need_a_density_do_too(collector):
    start = partial(run, ssms.Bootstrap(ssm=OU(), data=Y))
    with pytest.raises(NotImplementedError, match="CoupledBootstrap"):
        start(collect=[collector(add_func=state)])


@poor_on_purpose
@pytest.mark.parametrize(
    ("states", "is_one_pool"),
    [([0.0, -0.0], True), ([2**60, 2**60 + 1], False), ([2**60, 2**60], True)],
)
def test_a_pool_is_of_states_that_are_exactly_equal(states, is_one_pool):
    x = np.array(states)
    hist = one_step(AR(), np.arange(2, dtype=x.dtype), [0, 0], x, np.arange(2))
    moves = pb.marginals(hist, "coupled").diagnostics.move_rate
    assert moves[1] == 0.5 * is_one_pool
