"""The kernel of the manual, with all the names that it gives."""

import numpy as np
import particles
import pytest

import particles_backward as pb
from particles_backward.smoothers.kernels.protocol import Info, Kernel, move_rate
from particles_backward.smoothers.modes.online import OnlineSmoother
from tests.tools import exact_sums, moment_terms, run
from tests.zoo import AR, GenericAR, Lagged, Y


class GumbelKernel(Kernel):
    def draw(self, step, rng):
        logs = step.past.lw + step.density().rows(np.arange(step.n))
        ancestors = (logs + rng.gumbel(size=(2, *logs.shape))).argmax(axis=2)
        return ancestors, Info(step.N, move_rate(step, ancestors))


class Average:
    def __init__(self, step):
        weights = np.exp(step.past.lw + step.density().rows(np.arange(step.n)))
        self.step, self.B = step, weights / weights.sum(axis=1, keepdims=True)
        self.info = Info(step.N, 0.5)

    def forward(self, S, psi):
        if psi is None:
            return self.B @ S
        xp, rows = self.step.past.X, zip(self.B, self.step.x)
        return np.array(
            [b @ (S + psi(xp.copy(), np.full_like(xp, x))) for b, x in rows]
        )

    def backward(self, w):
        return w @ self.B


class AveragingKernel(GumbelKernel):
    def matrix(self, step, rng):
        return Average(step)


def collector(kind):
    class Own(OnlineSmoother):
        default_name, kernel_class = "own", kind

    return Own(add_func=moment_terms)


@pytest.mark.parametrize("smc", [particles.SMC, pb.SMC])
@pytest.mark.parametrize("model", [AR(), GenericAR(), Lagged()])
def test_a_kernel_that_draws(model, smc):
    collect = [collector(GumbelKernel)]
    found = run(pb.Bootstrap(model, Y), 800, smc, collect=collect).summaries.own
    due = exact_sums(*model.posterior(Y)[:2])[:, 0]
    np.testing.assert_allclose(found[-1], due, atol=0.45)
    assert list(found.diagnostics.evaluations) == [0] + [800] * 5
    assert found.diagnostics.move_rate[1:].min() > 0.95


@pytest.mark.parametrize("smc", [particles.SMC, pb.SMC])
def test_a_kernel_that_averages(smc):
    collect = [collector(AveragingKernel), pb.ForwardAdditive(add_func=moment_terms)]
    found = run(pb.Bootstrap(AR(), Y), 100, smc, collect=collect).summaries
    np.testing.assert_allclose(found.own, found.forward_additive)
    assert list(found.own.diagnostics.move_rate) == [0] + [0.5] * 5
