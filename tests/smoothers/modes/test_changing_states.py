"""States whose fields or type change after t=0, in every smoother and sampler."""

from collections import OrderedDict

import numpy as np
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import stats

import particles_backward as pb
from tests import exact
from tests.tools import assert_agrees, poor_on_purpose, run
from tests.zoo import AR, Y

DATA = np.tile(Y, 3)
PRIOR = dists.StructDist({"noise": dists.Uniform(0.799, 0.801)})


class Reordered(AR):
    """particles sorts the fields of a dict, and not those of an OrderedDict."""

    def PX0(self):
        return dists.StructDist({"x": dists.Normal(), "far": dists.Normal(100.0)})

    def PX(self, t, xp):
        far = dists.Normal(50 + xp["far"] / 2)
        return dists.StructDist(OrderedDict(x=super().PX(t, xp["x"]), far=far))

    def PY(self, t, xp, x):
        return super().PY(t, None, x["x"])

    def truth(self):
        return AR().posterior(DATA)[0][:, 0]


class RealThenWhole(AR):
    """It indexes by its states, which only whole numbers allow."""

    chances = np.array([0.2, 0.7])

    def PX0(self):
        return dists.Beta(2.0, 2.0)

    def PX(self, t, xp):
        return dists.Binomial(1, xp if t == 1 else self.chances[xp])

    def truth(self):
        grid, seen = np.linspace(0.001, 0.999, 500), stats.norm(DATA[:, None], 0.8)
        G, P = seen.pdf([0, 1]), np.column_stack([1 - self.chances, self.chances])
        first = stats.beta.pdf(grid, 2, 2) * seen.pdf(grid)[0]
        start = np.column_stack([1 - grid, grid])
        forward, backward = [first @ start * G[1]], [np.ones(2)]
        for t in range(2, len(DATA)):
            forward.append(forward[-1] @ P * G[t])
            backward.insert(0, P @ (G[1 - t] * backward[0]))
        joint, first = (
            np.multiply(forward, backward),
            first * (start @ (G[1] * backward[0])),
        )
        return np.append(first @ grid / first.sum(), joint[:, 1] / joint.sum(axis=1))


class WholeThenReal(AR):
    """At t=1 its arithmetic is that of whole numbers."""

    def PX0(self):
        return dists.DiscreteUniform(1, 2)

    def PX(self, t, xp):
        mean = np.empty_like(xp)
        mean[:] = 0.8 * xp
        return dists.Normal(mean, 0.7)

    def truth(self):
        later = exact.gaussian_posterior(DATA[1:], 0.8, 0.49, 1.0, 0.64, 0.49)[0]
        return np.append(1.0, later)


MODELS = pytest.mark.parametrize("kind", [Reordered, RealThenWhole, WholeThenReal])


def seen(states):
    states = np.asarray(states)
    if not states.dtype.names:
        return states
    assert np.abs(states["far"] - 100).max() < 7
    return states["x"]


@MODELS
@pytest.mark.parametrize("fk_class", [pb.Bootstrap, ssms.Bootstrap])
def test_smoothers(kind, fk_class):
    collect = [pb.IMHP(add_func=lambda t, xp, x: x["x"] if x.dtype.names else x)]
    fk, truth = fk_class(ssm=kind(), data=DATA), kind().truth()
    filters = [run(fk, 300, pb.SMC, collect=collect) for _ in range(24)]
    for smoother in pb.smooth, pb.ffbs_genealogy, lambda pf: pb.marginals(pf, "mcmc"):
        assert_agrees([seen(smoother(pf).means()) for pf in filters], truth, 0.35)
    assert_agrees([pf.summaries.imhp[-1] for pf in filters], truth.sum(), within=1.0)


@MODELS
def test_smooth_series_and_its_forecast(kind):
    paths = pb.smooth_series(kind(), DATA, 4000)
    np.testing.assert_allclose(seen(paths.means()), kind().truth(), atol=0.07)
    last, ahead = seen(paths[-1]), seen(pb.forecast(paths, 2).states)[0]
    due = 0.2 + 0.5 * last if kind is RealThenWhole else 0.8 * last
    assert ahead.mean() == pytest.approx(due.mean(), abs=0.03)


def test_reordered_fields_are_steered_exactly():
    pf = run(pb.Lookahead(Reordered(), DATA), 500, pb.SMC, ESSrmin=2)
    assert pf.logLt == pytest.approx(AR().posterior(DATA)[2])
    assert np.abs(seen(pb.smooth(pf).means()) - Reordered().truth()).max() < 0.15


@pytest.mark.slow
@poor_on_purpose
@MODELS
def test_sample_posterior(kind):
    post = pb.sample_posterior(kind, PRIOR, DATA, 300, 1)
    np.testing.assert_allclose(seen(post.paths.means()), kind().truth(), atol=0.17)
    assert np.isfinite(seen(pb.forecast(post, 1, 300).states)).all()


@pytest.mark.slow
@MODELS
@pytest.mark.parametrize("backward_step", [False, True])
def test_particle_gibbs(kind, backward_step):
    options = {"prior": PRIOR, "data": DATA, "backward_step": backward_step}
    sampler, theta = pb.ParticleGibbs(ssm_cls=kind, **options), PRIOR.rvs(1)[0]
    x = [state[0] for state in kind().simulate(len(DATA))[0]]
    paths = [(x := sampler.update_states(theta, x)) for _ in range(250)]
    np.testing.assert_allclose(seen(paths).mean(axis=0), kind().truth(), atol=0.17)


def test_fields_that_appear_later():
    model = Reordered(PX0=lambda: dists.StructDist({"x": dists.Normal()}))
    model.PX = lambda t, xp: dists.StructDist(
        {"x": AR().PX(t, xp["x"]), "y": AR().PX0()}
    )
    collect = [pb.IMHP(add_func=lambda t, xp, x: x["x"])]
    pf = run(pb.Bootstrap(model, DATA), 2000, pb.SMC, collect=collect)
    assert pf.summaries.imhp[-1] == pytest.approx(model.truth().sum(), abs=0.5)
    for job in lambda: pb.smooth(pf), lambda: pb.smooth_series(model, DATA):
        with pytest.raises(ValueError, match=r"same fields, with Dirac\(0\.0\)"):
            job()
