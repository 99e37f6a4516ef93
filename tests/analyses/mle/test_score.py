import numpy as np
import pytest
from scipy import optimize

import particles_backward as pb
from tests.tools import assert_agrees, run
from tests.zoo import AR, OU, Lagged, Y

THETA = np.array([0.6, 0.9, 0.7])


@pytest.mark.parametrize(
    ("kind", "y"), [(AR, Y), (Lagged, Y), (AR, np.where(Y > 0.35, np.nan, Y))]
)
def test_the_score_is_the_gradient_of_the_kalman_likelihood(kind, y):
    def make(theta):
        return kind(rho=theta[0], sigma=theta[1], noise=theta[2])

    truth = optimize.approx_fprime(THETA, lambda theta: make(theta).posterior(y)[2])
    score, fk = pb.score_function(make, THETA, y), pb.Bootstrap(make(THETA), y)
    runs = [run(fk, 3000, collect=[pb.IMHP(add_func=score)]) for _ in range(20)]
    assert_agrees([pf.summaries.imhp[-1] for pf in runs], truth, within=0.25)
    assert_agrees([pb.smooth(pf).additive(score) for pf in runs], truth, within=0.25)


@pytest.mark.parametrize("size", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("rho", [0.0, 1e-14, 0.6])
def test_steps_adapt_to_each_parameters_scale(size, rho):
    score = pb.score_function(
        lambda theta: AR(rho=theta[0], sigma=theta[1] / size), [rho, size], Y
    )
    xp, x = np.random.randn(2, 50)
    gap = x - rho * xp
    expected = np.column_stack([gap * xp, gap**2 - 1])
    np.testing.assert_allclose(score(1, xp, x) * [1, size], expected, atol=1e-4)


def test_a_diffusion_has_no_score():
    for call in pb.score_function, pb.em:
        with pytest.raises(NotImplementedError, match="score and EM need"):
            call(lambda theta: OU(rate=theta[0]), [0.5], Y)
