"""Models whose density is not, or is no longer, that of the filter's moves."""

import random
from functools import partial

import numpy as np
import particles
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from tests.tools import assert_smooths, bootstrap, product, run, state
from tests.zoo import AR, GenericAR, Lagged, Moves, Y

LONG = np.tile(Y, 4)
OURS = [(pb.SMC, pb.Bootstrap), (pb.SMC, ssms.Bootstrap), (particles.SMC, pb.GuidedPF)]


class Whole(ssms.Bootstrap):
    def logpt(self, t, xp, x):
        return super().logpt(t, xp, x) + self.logG(t, xp, x)


class Bare(ssms.Bootstrap):
    def logpt(self, t, xp, x):
        return -0.5 * ((x - 0.8 * xp) / 0.7) ** 2


@pytest.mark.parametrize("fk_class", [Whole, Bare])
def test_a_logpt_with_or_without_the_observation(fk_class):
    make = partial(run, fk_class(ssm=Lagged(), data=Y), 2000)
    assert_smooths(make, Lagged().posterior(Y), pb.ffbs_mcmc, pb.IMHP)


def test_a_logpt_that_cannot_be_told():
    class Simulated(dists.Normal):
        logpdf = dists.ProbDist.logpdf

    model = Lagged(PX=lambda t, xp: Simulated(0.8 * xp, 0.7))
    pf = run(Bare(ssm=model, data=Y))
    with pytest.raises(ValueError, match=r"Bare.logpt_holds_observation"):
        pb.marginals(pf)
    pf.fk.logpt_holds_observation = False
    without = pb.marginals(pf).W
    pf.fk.logpt_holds_observation = True
    assert not np.allclose(pb.marginals(pf).W, without)


def test_a_density_borrowed_from_another_law():
    class Shifted(dists.ProbDist):
        def __init__(self, loc):
            self.loc, self.scale, inner = loc, 9.0, dists.Normal(0.8 * loc, 0.7)
            self.rvs, self.logpdf = inner.rvs, inner.logpdf

    weights = []
    for model in Moves(law=Shifted), AR():
        np.random.seed(1)
        weights.append(pb.marginals(bootstrap(model, Y)).W)
    np.testing.assert_allclose(*weights)


@pytest.mark.parametrize(("smc", "fk_class"), OURS)
@pytest.mark.parametrize("smoother", [pb.smooth, pb.marginals])
def test_a_parameter_that_changed(smc, fk_class, smoother):
    pf = run(fk_class(ssm=(model := AR()), data=LONG), smc=smc)
    before = smoother(pf, rng=1).means()
    model.rho = 0.79
    with pytest.raises(ValueError, match=r"rho was 0\.8 and is now 0\.79"):
        smoother(pf.hist)
    assert len(pb.ffbs_genealogy(pf)) == len(LONG)
    model.rho, model.noise, model.label = 0.8, 5.0, "of no consequence"
    np.testing.assert_array_equal(smoother(pf, rng=1).means(), before)


def test_other_changes():
    slope = [0.8]
    model = AR(u=np.zeros(24))
    model.PX = lambda t, xp: dists.Normal(slope[0] * xp)
    pf = run(pb.Bootstrap(ssm=model, data=LONG), smc=pb.SMC)
    slope[0] = 0.7
    with pytest.raises(ValueError, match="has changed"):
        pb.smooth(pf)

    class Driven(Lagged):
        def PX(self, t, xp):
            return dists.Normal(0.8 * xp + self.u[t])

    pf = run(pb.Bootstrap(ssm=Driven(u=np.zeros(24)), data=LONG), smc=pb.SMC)
    pf.fk.ssm.u[13] = 0.1
    with pytest.raises(ValueError, match="t=13: u differs"):
        pb.smooth(pf)
    pf.fk.ssm.u, pf.fk.data = np.zeros(48), np.tile(LONG, 2)
    assert len(pb.smooth(pf)) == 24
    pf.fk.data = -LONG
    with pytest.raises(ValueError, match="its data"):
        pb.smooth(pf)


def test_a_change_in_the_middle_of_a_run():
    def start(kept):
        pf = pb.SMC(pb.Bootstrap(model := AR(), LONG), 300, store_history=kept)
        for _ in range(10):
            next(pf)
        model.rho = 0.5
        pf.run()
        return pf

    with pytest.raises(ValueError, match="rho was"):
        pb.smooth(start(True))
    assert len(pb.smooth(start(12))) == 12


@pytest.mark.parametrize("kind", [AR, GenericAR])
@pytest.mark.parametrize(
    "change", [{"rho": 0.4}, {"sigma": 1.0}, {"sigma": 0.5}], ids=str
)
def test_a_change_after_a_stock_filter(kind, change):
    pf = bootstrap(kind(), LONG, 500)
    vars(pf.fk.ssm).update(change)
    with pytest.raises(ValueError, match="changed since"):
        pb.smooth(pf)


def test_a_score_whose_make_model_reuses_one_model():
    def reuse(theta):
        model.rho = theta[0]
        return model

    def score(make):
        np.random.seed(1)
        collect = [pb.IMHP(add_func=pb.score_function(make, [0.5], Y))]
        return run(pb.Bootstrap(make([0.5]), Y), collect=collect).summaries.imhp

    model = AR()
    assert score(reuse) == score(lambda theta: AR(rho=theta[0]))
    assert model.rho == 0.5


GENERATOR = np.random.default_rng(1)


@pytest.mark.parametrize(
    "jump",
    [
        lambda xp: np.random.randn(len(xp)),
        lambda xp: np.random.rand() < 1e-6,
        lambda xp: GENERATOR.random() < 1e-6,
        lambda xp: random.random() < 1e-6,
        lambda xp: np.random.default_rng().normal(0, 0.1),
    ],
)
def test_random_draws_in_the_transition(jump):
    fk = pb.Bootstrap(Moves(law=lambda xp: dists.Normal(0.8 * xp + jump(xp))), Y)
    pf = run(fk, smc=pb.SMC)
    for job in (
        partial(pb.smooth, pf),
        partial(pb.ffbs_direct, pf),
        partial(run, fk, smc=pb.SMC, collect=[pb.IMHP(add_func=product)]),
    ):
        with pytest.raises(ValueError, match="PX draws random"):
            job()


@pytest.mark.parametrize("name", ["PX", "PY", "proposal"])
def test_an_error_in_the_model_names_its_time(name):
    def fails(t, *args):
        return getattr(AR(), name)(t, *args) if t != 3 else {}["key"]

    fk = pb.GuidedPF(ssm=AR(**{name: fails}), data=Y)
    with pytest.raises(KeyError, match=f"At t=3, in (the )?{name}"):
        run(fk, smc=pb.SMC)
    with pytest.raises(KeyError, match="At t=3, in add_func"):
        bootstrap(
            AR(), Y, collect=[pb.IMHP(add_func=lambda t, xp, x: {0: x, 1: x, 2: x}[t])]
        )


def test_a_transition_may_write_to_its_argument():
    def careless(xp):
        xp *= 0.8
        return dists.Normal(xp, 0.7)

    found = []
    for model in Moves(law=careless), AR():
        np.random.seed(1)
        pf = run(pb.Bootstrap(model, Y), ESSrmin=0, collect=[pb.IMHP(add_func=state)])
        found.append((pf.hist.X, pf.summaries.imhp, np.asarray(pb.smooth(pf))))
    np.testing.assert_equal(*found)
