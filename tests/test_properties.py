"""Compiled code on awkward input. `make test-bounds` checks its indices too."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from particles import distributions as dists
from particles import resampling
from scipy import special

import particles_backward as pb
from particles_backward.base import vectormath
from particles_backward.base.arrays import group_states
from particles_backward.base.compiling import jit
from particles_backward.base.sampling import fill_alias
from particles_backward.filters.weights import normalise, resample
from tests.tools import SAMPLERS, one_step, poor_on_purpose
from tests.zoo import Moves

pytestmark = poor_on_purpose

seeds = st.integers(0, 2**31)
sizes = st.sampled_from([1, 2, 3, 5, 31, 32, 33, 65, 257])


@st.composite
def log_weights(draw, n=None):
    rng, n = np.random.default_rng(draw(seeds)), n or draw(sizes)
    lw = rng.normal(size=n) * draw(st.sampled_from([0.0, 1.0, 30.0, 1000.0]))
    lw[rng.random(n) < draw(st.sampled_from([0.0, 0.5, 0.98]))] = -np.inf
    lw[rng.integers(n)] = 0.0
    return lw + draw(st.sampled_from([0.0, -1e6, 1e6]))


@st.composite
def layouts(draw, a):
    strided, read_only = np.repeat(a, 2, axis=0)[::2], a.copy()
    read_only.flags.writeable = False
    return [a, np.asfortranarray(a), strided, read_only][draw(st.integers(0, 3))]


@st.composite
def clouds(draw, n, d):
    """Return points, and the scale of their spread."""
    z = np.random.default_rng(draw(seeds)).normal(size=(n, d))
    z = [z, z.round(), 0 * z, z**7][draw(st.integers(0, 3))]
    offset, scale = draw(
        st.sampled_from([(0, 1), (1e9, 1e-3), (0, 1e-100), (0, 1e100)])
    )
    return draw(layouts(offset + scale * z)), scale


@st.composite
def steps(draw):
    """Return a history, and its log backward probabilities."""
    n, d = draw(sizes), draw(st.integers(1, 3))
    (Xp, scale), lw = draw(clouds(n, d)), draw(log_weights(n))
    scale *= draw(st.sampled_from([1e-3, 1.0, 100.0]))
    rng = np.random.default_rng(draw(seeds))
    A = rng.choice(n, n, p=special.softmax(lw))
    x = draw(layouts(Xp[A] + scale * rng.normal(size=(n, d))))
    logs = lw - lw.max() - 0.5 * (((x[:, None] - Xp) / scale) ** 2).sum(axis=2)
    model = Moves(law=lambda xp: dists.MvNormal(xp, scale, np.eye(d)))
    return one_step(model, Xp, lw, x, A), special.log_softmax(logs, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [s for s in SAMPLERS if s is not pb.ffbs_reject])
@given(step=steps(), M=sizes)
def test_samplers_pick_plausible_ancestors(sampler, step, M):
    hist, log_B = step
    before, after = sampler(hist, M, rng=1).indices
    assert before.min() >= 0 and log_B[after, before].min() > -50


@given(step=steps())
def test_the_direct_matrix(step):
    hist, log_B = step
    np.testing.assert_allclose(
        pb.marginals(hist).W[0], np.exp(log_B).mean(axis=0), atol=1e-7
    )


compiled_alias = jit(lambda *args: fill_alias(*args))


@given(lw=log_weights(), size=st.sampled_from([1.0, 1e-300, 1e300]))
def test_an_alias_table_holds_the_weights(lw, size):
    W = special.softmax(lw)
    table = np.empty(len(W), np.int64)
    compiled_alias(W * size, table, np.empty_like(table), 0, len(W))
    keep = (table % 2**32) / 2**32
    law = (keep + np.bincount(table >> 32, 1 - keep, len(W))) / len(W)
    np.testing.assert_allclose(law, W, atol=1e-9)
    assert not law[W == 0].any()


@given(lw=log_weights(), seed=seeds)
def test_weights_and_resampling(lw, seed):
    expected, W = resampling.Weights(lw.copy()), np.empty(len(lw))
    log_mean, ESS = normalise(lw, W)
    np.testing.assert_allclose(W, expected.W, atol=1e-14)
    assert (log_mean, ESS) == pytest.approx((expected.log_mean, expected.ESS))
    for scheme in "multinomial", "stratified", "systematic":
        np.random.seed(seed)
        A = resample(scheme, W, len(W))
        np.random.seed(seed)
        np.testing.assert_array_equal(A, resampling.resampling(scheme, W))
    counts = np.bincount(A, minlength=len(W))
    assert np.all(np.abs(counts - len(W) * W) <= 1 + 1e-9) and not counts[W == 0].any()


@given(data=st.data(), n=sizes, d=st.sampled_from([1, 2, 3, 7, 70]))
def test_adjacent_resampling_permutes_the_systematic_sample(data, n, d):
    X, W = data.draw(clouds(n, d))[0], special.softmax(data.draw(log_weights(n)))
    np.random.seed(1)
    A = pb.coupling.adjacent_resample(X, data.draw(layouts(W)))
    np.random.seed(1)
    np.testing.assert_array_equal(np.sort(A), resampling.systematic(W))


@given(data=st.data(), n=sizes, d=st.integers(1, 3))
def test_groups_are_the_distinct_states(data, n, d):
    X = data.draw(clouds(n, d))[0]
    group, first = group_states(X)
    np.testing.assert_array_equal(X[first[group]], X)
    assert len(first) == len({tuple(row) for row in X})


@pytest.mark.slow
@given(data=st.data(), n=sizes, full=st.booleans())
def test_coupled_gaussians_stay_near_their_means(data, n, full):
    mu_a, scale = data.draw(clouds(n, 2))
    mu_b = data.draw(layouts(mu_a + scale * data.draw(st.sampled_from([0, 1, 1e6]))))
    sigma = scale * np.array([[[1, 0], [0.5, 1]]]) if full else scale
    x_a, x_b = pb.coupling.modified_lindvall_rogers(mu_a, mu_b, sigma, sigma, rng=1)
    assert max(np.abs(x_a - mu_a).max(), np.abs(x_b - mu_b).max()) < 8 * scale
    assert np.array_equal(x_a, x_b) or not np.array_equal(mu_a, mu_b)


@numba.njit
def exp_and_log(a, b):
    return vectormath.exp_negative(a), vectormath.log_positive(b)


@given(a=st.floats(max_value=0), b=st.floats(min_value=1e-307))
def test_exp_and_log(a, b):
    np.testing.assert_allclose(exp_and_log(a, b), (np.exp(a), np.log(b)), 1e-14, 1e-300)
