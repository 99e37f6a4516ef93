"""Change points and other laws with atoms, against exact answers."""

import itertools
from functools import partial

import numpy as np
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import special, stats

import particles_backward as pb
from particles_backward.reading.laws.dispatch import logpdf
from tests.tools import COLLECTORS, SAMPLERS, assert_agrees, poor_on_purpose, run
from tests.zoo import AR

Y = np.array([0.3, -0.4, 0.1, 2.2, 1.6, 2.0])


class Levels(ssms.StateSpaceModel):
    """A level that stays, or else is drawn anew. In small units, densities are huge."""

    default_params = {"p": 0.2, "spread": 1.5, "unit": 0.01}

    def PX0(self):
        return dists.Normal(0.0, self.spread * self.unit)

    def PX(self, t, xp):
        return dists.Mixture([1 - self.p, self.p], dists.Dirac(xp), self.PX0())

    def PY(self, t, xp, x):
        return dists.Normal(x, self.unit)

    def upper_bound_log_pt(self, t):
        return max(0.0, self.PX0().logpdf(0.0))

    def exact(self):
        """Return the chance of a jump at each time, and the log-likelihood of Y."""
        jumps, logs = np.array([*itertools.product([0, 1], repeat=len(Y) - 1)]), []
        for row in jumps:
            run = np.append(0, row.cumsum())
            cov = self.spread**2 * (run[:, None] == run) + np.eye(len(Y))
            prior = stats.bernoulli.logpmf(row, self.p).sum()
            logs.append(prior + stats.multivariate_normal(cov=cov).logpdf(Y))
        loglik = special.logsumexp(logs) - len(Y) * np.log(self.unit)
        return special.softmax(logs) @ jumps, loglik


class CalledLevels(Levels):
    def PX(self, t, xp):
        return super().PX(t, np.asarray(xp))


class Nested(Levels):
    """The same level, in a mixture of mixtures, beside a second that is not seen."""

    def PX0(self):
        return dists.StructDist(dict.fromkeys("ab", Levels().PX0()))

    def PX(self, t, xp):
        inner = Levels(p=0.4).PX(t, xp["a"])
        level = dists.Mixture([0.5, 0.5], inner, dists.Dirac(xp["a"]))
        return dists.StructDist({"a": level, "b": Levels().PX(t, xp["b"])})

    def PY(self, t, xp, x):
        return super().PY(t, xp, x["a"])


CHANCES, LOGLIK = Levels().exact()


def jumped(t, xp, x):
    return 1.0 * (x != xp) if t else np.zeros(len(x))


def chances(paths):
    return np.mean(paths[1:] != paths[:-1], axis=1)


def filtered(model, N=500, fk_class=pb.Bootstrap, **options):
    return run(fk_class(ssm=model, data=model.unit * Y), N, pb.SMC, **options)


@pytest.mark.slow
@poor_on_purpose
@pytest.mark.parametrize(("sampler", "collector"), list(zip(SAMPLERS, COLLECTORS)))
def test_every_kernel_in_every_mode(sampler, collector):
    # Resampling at each step keeps pure rejection from waiting on a tiny weight.
    options = {"collect": [collector(add_func=jumped, name="jumps")], "ESSrmin": 1}
    filters = [filtered(Levels(unit=0.3), 200, **options) for _ in range(60)]
    assert_agrees([chances(sampler(pf)) for pf in filters], CHANCES, within=0.12)
    assert_agrees([pf.summaries.jumps[-1] for pf in filters], CHANCES.sum(), 0.2)


@pytest.mark.parametrize("model", [Levels(), Levels(unit=1e4), CalledLevels()])
@pytest.mark.parametrize("fk_class", [pb.Bootstrap, ssms.Bootstrap])
@pytest.mark.parametrize("N", [1000, 3000])
def test_units_and_routes_do_not_matter(model, fk_class, N):
    filters = [filtered(model, N, fk_class) for _ in range(40_000 // N)]
    assert_agrees([chances(pb.smooth(pf)) for pf in filters], CHANCES, within=0.07)


def test_marginal_weights():
    pf = filtered(Levels(), 300)
    (Xp, x), (Wp, W) = pf.hist.X[-2:], (wgts.W for wgts in pf.hist.wgts[-2:])
    same = x[:, None] == Xp
    B = np.where(same.any(axis=1, keepdims=True), same, 1) * Wp
    due = W @ (B / B.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(pb.marginals(pf).W[-2], due, atol=1e-12)


def test_atoms_at_any_depth():
    found = [np.asarray(pb.smooth(filtered(Nested(), 4000))) for _ in range(12)]
    assert_agrees([chances(x["a"]) for x in found], CHANCES, within=0.07)
    assert_agrees([chances(x["b"]) for x in found], np.full(5, 0.2), within=0.07)


def test_a_coupled_and_a_guided_filter():
    class Guided(Levels):
        def proposal0(self, data):
            return self.PX0()

        def proposal(self, t, xp, data):
            near = dists.Normal(data[t] / 2, 1.5 * self.unit)
            return dists.Mixture([0.5, 0.5], dists.Dirac(xp), near)

    for fk_class in pb.CoupledBootstrap, pb.GuidedPF:
        filters = [filtered(Guided(), 1000, fk_class) for _ in range(20)]
        assert_agrees([chances(pb.smooth(pf)) for pf in filters], CHANCES, within=0.08)
        assert_agrees([np.exp(pf.logLt - LOGLIK) for pf in filters], 1, within=0.25)


def test_the_maximal_coupling_of_an_atom_and_a_mixture():
    mixture = dists.Mixture([0.3, 0.7], dists.Dirac(0.0), dists.Normal(0.0, 0.01))
    a, b = pb.coupling.rejection_maximal(mixture, dists.Dirac(0.0), 10_000)
    assert not b.any() and np.mean(a == b) == pytest.approx(0.3, abs=0.02)


def make(theta):
    return Levels(p=theta[0], spread=theta[1])


def test_the_score():
    theta, steps = np.array([0.2, 1.5]), 1e-5 * np.eye(2)
    due = [
        (make(theta + h).exact()[1] - make(theta - h).exact()[1]) / 2e-5 for h in steps
    ]
    score = pb.score_function(make, theta, 0.01 * Y)
    found = [pb.smooth(filtered(Levels(), 2000)).additive(score) for _ in range(12)]
    assert_agrees(found, due, within=0.4)


@pytest.mark.parametrize("stay", [0.7, 1.0])
def test_a_parameter_that_moves_an_atom_has_no_score(stay):
    def shrinking(theta):
        def law(t, xp):
            atom = dists.Dirac(theta[0] * xp)
            mixed = dists.Mixture([stay, 1 - stay], atom, dists.Normal())
            return atom if stay == 1 else mixed

        return AR(PX=law)

    paths = pb.ffbs_genealogy(run(pb.Bootstrap(shrinking([0.9]), Y[:3])))
    with pytest.raises(ValueError, match=r"theta\[0\] moves a Dirac law"):
        paths.additive(pb.score_function(shrinking, [0.9], Y))
    with pytest.raises(ValueError, match=r"theta\[0\] moves a Dirac law"):
        pb.em(shrinking, [0.9], Y[:3])


@pytest.mark.parametrize(
    ("other", "x", "due"),
    [
        (dists.Normal(), [0.0, 1.0], [0.3, 0.7 * stats.norm.pdf(1)]),
        (dists.Poisson(2.0), [0, 1], [0.3 + 0.7 * np.exp(-2), 1.4 * np.exp(-2)]),
    ],
)
def test_a_law_with_extra_zeros(other, x, due):
    law = dists.Mixture([0.3, 0.7], dists.Dirac(0.0), other)
    np.testing.assert_allclose(logpdf(law, np.array(x), 2), np.log(due))


def test_counts_of_ones_own_must_say_so():
    class Counts(dists.ProbDist):
        def logpdf(self, x):
            return stats.poisson.logpmf(x, 2.0)

    law = dists.Mixture([0.3, 0.7], dists.Dirac(0.0), Counts())
    with pytest.raises(ValueError, match=r"Counts.dtype"):
        logpdf(law, 3, 1)
    Counts.dtype = "int64"
    assert logpdf(law, 0, 1) == pytest.approx(np.log(0.3 + 0.7 * np.exp(-2)))


def test_an_atom_in_a_law_of_ones_own():
    class Own(dists.ProbDist):
        def __init__(self, law):
            self.rvs, self.logpdf = law.rvs, law.logpdf

    model = Levels(PX=lambda t, xp: Own(Levels().PX(t, xp)))
    collect = [pb.IMHP(add_func=jumped)]
    for job in (
        partial(filtered, model, collect=collect),
        lambda: pb.smooth(filtered(model)),
    ):
        with pytest.raises(ValueError, match=r"has an atom.*Dirac\(xp\)"):
            job()


@pytest.mark.slow
def test_particle_gibbs():
    prior = dists.StructDist({"p": dists.Beta()})
    options = {"data": 0.01 * Y, "Nx": 30, "backward_step": True}
    sampler, x = pb.ParticleGibbs(ssm_cls=Levels, prior=prior, **options), None
    theta = np.array([(0.2,)], prior.dtype)[0]
    paths = np.array([(x := sampler.update_states(theta, x)) for _ in range(1000)])
    np.testing.assert_allclose(chances(paths.T), CHANCES, atol=0.07)
