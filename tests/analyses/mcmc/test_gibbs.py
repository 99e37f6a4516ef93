import numpy as np
import pandas as pd
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from tests.stored.make import Gibbs
from tests.tools import assert_invariant, simulate
from tests.zoo import AR, CalledLagged, Lagged, Y

PRIOR = dists.StructDist({"rho": dists.Normal(0.0, 0.5)})
THETA = np.array([(0.8,)], PRIOR.dtype)[0]


@pytest.mark.slow
@pytest.mark.parametrize("N", [2, 5])
@pytest.mark.parametrize(
    ("kind", "fk_cls", "backward"),
    [
        (AR, ssms.GuidedPF, True),
        (Lagged, None, True),
        (Lagged, None, False),
        (CalledLagged, None, True),
    ],
)
def test_a_sweep_leaves_the_smoothing_law_invariant(kind, fk_cls, backward, N):
    options = {"Nx": N, "fk_cls": fk_cls, "backward_step": backward}
    gibbs = pb.ParticleGibbs(ssm_cls=kind, prior=PRIOR, data=Y, **options)
    assert_invariant(lambda x: gibbs.update_states(THETA, x), kind(), Y, 300)


@pytest.mark.slow
def test_the_whole_sampler_keeps_the_prior_when_data_are_drawn_anew():
    options = {
        "Nx": 10,
        "backward_step": True,
        "regenerate_data": True,
        "store_x": True,
    }
    gibbs = Gibbs(
        niter=2500, ssm_cls=AR, prior=PRIOR, data=simulate(AR(), 2), **options
    )
    gibbs.run()
    rho, x = gibbs.chain.theta["rho"], gibbs.chain.x
    assert (rho.mean(), rho.std()) == pytest.approx((0, 0.5), abs=0.06)
    # This fails if the states are drawn under the previous parameters.
    assert np.mean((x[:, 1] - rho * x[:, 0]) ** 2) == pytest.approx(0.49, abs=0.06)


@pytest.mark.parametrize("form", [list, np.array, pd.Series])
def test_data_that_are_edited_between_sweeps(form):
    sampler = pb.ParticleGibbs(ssm_cls=AR, prior=PRIOR, data=form([0.0, 0.0]), Nx=50)
    x = sampler.update_states(THETA, None)
    sampler.data[1] = 2.0
    draws = [(x := sampler.update_states(THETA, x)) for _ in range(300)]
    truth = AR().posterior([0.0, 2.0])[0][:, 0]
    np.testing.assert_allclose(np.mean(draws, axis=0), truth, atol=0.15)
