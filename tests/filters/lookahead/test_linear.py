import numpy as np
import pytest

import particles_backward as pb
from tests import exact
from tests.tools import simulate
from tests.zoo import Lagged, Linear, Y


@pytest.mark.parametrize("sd", [[0.0, 0.1], [0.3, 0.1]])
def test_a_linear_model_is_learnt_exactly(sd):
    model = Linear(F=[[1, 1], [0, 0.9]], sd=sd, G=[1, 0.5], noise=1.0, sd0=[0, 3])
    y = simulate(model, 30)
    y[[0, 7, 8]] = np.nan
    mean, sd, loglik = exact.kalman_smoother(y, *model.matrices())
    approximation = pb.Lookahead(model, y).learnt[0].approximation
    assert approximation.rounds == 2 and approximation.solution.loglik == pytest.approx(
        loglik
    )
    np.testing.assert_allclose(approximation.guess.mean[:, 2:], mean, atol=1e-6)
    found = np.sqrt(np.einsum("tii->ti", approximation.guess.cov)[:, 2:])
    np.testing.assert_allclose(found, sd, atol=1e-6)


def test_an_observation_of_two_states_is_learnt_exactly():
    mean, cov, loglik = Lagged().posterior(Y)
    fk = pb.Lookahead(Lagged(), Y)
    np.testing.assert_allclose(
        fk.learnt[0].approximation.guess.cov[3], cov[2:4, 0, 2:4, 0]
    )
    np.testing.assert_allclose(fk.learnt[0].approximation.guess.mean[:, 1:], mean)
    pf = pb.SMC(fk, 5)
    pf.run()
    assert pf.logLt == pytest.approx(loglik)
