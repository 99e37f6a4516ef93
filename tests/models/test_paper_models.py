import numpy as np
import pytest
from particles import kalman

import particles_backward as pb
from tests.tools import run, simulate


def test_guarniero():
    model = pb.models.Guarniero(dim=3, obs_var=2.0)
    np.testing.assert_allclose(model.F, kalman.MVLinearGauss_Guarniero_etal(0.4, 3).F)
    np.testing.assert_array_equal(model.covY, 2 * np.eye(3))
    origin = np.zeros((1, 3))
    assert model.upper_bound_log_pt(1) == pytest.approx(
        model.PX(1, origin).logpdf(origin)
    )


def test_lotka_volterra_coefficients():
    model, x = pb.models.LotkaVolterra(), np.array([[100.0, 100.0], [80.0, 40.0]])
    np.testing.assert_allclose(model.drift(0, x), [[0, 0], [13, -2]], atol=1e-12)
    sigma = model.diffusion(0, x)[1]
    np.testing.assert_allclose(sigma @ sigma.T, [[64, 16], [16, 16]])


@pytest.mark.slow
def test_most_lotka_volterra_pairs_meet():
    model = pb.models.LotkaVolterra()
    fk = pb.CoupledBootstrap(ssm=model, data=simulate(model, 25))
    pf = run(fk, 1000, ESSrmin=1.0, collect=[pb.ITRC()])
    assert 0.72 < pf.summaries.itrc.diagnostics.meeting_rate[1:].mean() < 0.88


def test_populations_that_are_not_positive_get_weight_zero():
    model = pb.models.LotkaVolterra(nsteps=1, covE=np.eye(2), covY=np.eye(2))
    pf = run(pb.CoupledBootstrap(ssm=model, data=np.log(np.full((4, 2), 100))))
    assert (pf.W == 0).any() and np.min(pb.smooth(pf)) > 0
