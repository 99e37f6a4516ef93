import pickle

import numpy as np
import pytest

import particles_backward as pb
from particles_backward.filters.block import Block
from particles_backward.smoothers.blocks.clouds import Clouds
from particles_backward.smoothers.diagnostics.drift import Drift
from tests.tools import bootstrap, state, warned
from tests.zoo import SLOW, shifted


def arrays(pf):
    """Return a filter's states, weights and ancestors."""
    X, W = np.array(pf.hist.X)[..., None], np.array([w.W for w in pf.hist.wgts])
    return X, W, np.array([np.arange(pf.N), *pf.hist.A[1:]])


def drifts(X, W, A, k=1000):
    with np.errstate(divide="ignore"):
        clouds = Clouds(
            0, X, Block(X.copy(), np.log(W), W, A.astype("i4"), A[:, :0], W[:, :0])
        )
    sign, said = Drift(), []
    for t in range(1, len(X), k):
        block = clouds.part(t - 1, t), clouds.part(t, t + k)
        said += warned(lambda: sign.look(*block))  # noqa: B023
        sign = pickle.loads(pickle.dumps(sign))
    return said


def test_drift_ignores_blocks_units_constants_and_the_dead():
    X, W, A = arrays(bootstrap(SLOW, shifted(6.0)))
    (message,) = drifts(X, W, A)
    X = np.concatenate([np.full_like(X, 0.1), 1e-9 * (1e7 - X)], axis=2)
    X = np.pad(X, [(0, 0), (1, 0), (0, 0)], constant_values=np.nan)
    W, A = np.pad(W, [(0, 0), (1, 0)]), np.pad(A + 1, [(0, 0), (1, 0)])
    for k in 1, 7:
        assert drifts(X, W, A, k) == [message.replace("300", "301")]
    assert not drifts(X[..., :1], W, A)


def test_a_state_that_moves_as_its_model_says_does_not_drift():
    X, W, A = arrays(bootstrap(SLOW, shifted(0.0)))
    assert not drifts(X + np.arange(200)[:, None, None], W, A)


def test_collectors_warn_of_a_level_shift():
    collect = [pb.IMHP(add_func=state)]
    with pytest.warns(pb.SmoothingWarning, match=r"t=1[0-2]\d, the filter missed"):
        bootstrap(SLOW, shifted(6.0), collect=collect, store_history=False)
