import numpy as np
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from tests.tools import SEED, assert_agrees, run
from tests.zoo import AR, Y


@pytest.mark.parametrize("fk_class", [ssms.Bootstrap, ssms.AuxiliaryPF, pb.GuidedPF])
@pytest.mark.parametrize("options", [{}, {"ESSrmin": 1.0}, {"resampling": "residual"}])
def test_it_repeats_the_stock_filter(fk_class, options):
    fk = fk_class(ssm=AR(), data=Y)
    stock = run(fk, **options)
    np.random.seed(SEED)
    ours = run(fk, smc=pb.SMC, **options)
    np.testing.assert_allclose(ours.hist.X, stock.hist.X)
    np.testing.assert_allclose(ours.W, stock.W)
    np.testing.assert_allclose(ours.summaries.logLts, stock.summaries.logLts)


@pytest.mark.slow
@pytest.mark.parametrize("fk_class", [pb.Bootstrap, pb.GuidedPF])
def test_the_likelihood_is_unbiased(fk_class):
    fk, loglik = fk_class(ssm=AR(), data=Y), AR().posterior(Y)[2]
    ratios = [np.exp(run(fk, 50, pb.SMC).logLt - loglik) for _ in range(500)]
    assert_agrees(ratios, 1.0, within=0.15)


@pytest.mark.parametrize(
    "model",
    [
        *(ssms.StochVol(), ssms.StochVolLeverage(phi=0.5), ssms.ThetaLogistic()),
        *(ssms.Gordon_etal(), ssms.BearingsOnly(), ssms.DiscreteCox()),
        ssms.MVStochVol(
            mu=np.zeros(2), covX=np.eye(2), corY=(np.eye(2) + 1) / 2, F=np.eye(2) / 2
        ),
    ],
    ids=type,
)
def test_stock_models_get_the_stock_weights(model):
    y = model.simulate(3)[1]
    ours, stock = (kind(ssm=model, data=y) for kind in (pb.Bootstrap, ssms.Bootstrap))
    xp = ours.M0(20)
    x = ours.M(1, xp)
    assert x.shape == stock.M(1, stock.M0(20)).shape
    np.testing.assert_allclose(ours.logG(1, xp, x), stock.logG(1, xp, x))


@pytest.mark.parametrize("fk_class", [pb.Bootstrap, pb.Lookahead])
def test_sqmc_gives_each_field_of_a_state_its_own_uniform(fk_class):
    def fields(a, b):
        return dists.StructDist({"a": a, "b": dists.MvNormal(b, cov=np.eye(2))})

    model = AR(PY=lambda t, xp, x: AR().PY(t, None, x["a"]))
    model.PX0 = lambda: fields(dists.Normal(), np.zeros(2))
    model.PX = lambda t, xp: fields(AR().PX(t, xp["a"]), 0 * xp["b"])
    pf = run(fk_class(model, Y), 4096, pb.SMC, qmc=True)
    correlations = np.corrcoef([pf.X["a"], *pf.X["b"].T])
    np.testing.assert_allclose(correlations, np.eye(3), atol=0.07)
    assert pf.logLt == pytest.approx(AR().posterior(Y)[2], abs=0.1)


def test_weights_that_all_vanish():
    model = AR(PY=lambda t, xp, x: dists.Uniform(x - 1, x + 1))
    with pytest.warns(pb.SmoothingWarning, match="t=1.*zero or NaN") as caught:
        run(pb.Bootstrap(ssm=model, data=[0, 50, 0]), smc=pb.SMC)
    assert len(caught) == 1


def test_bad_requests():
    fk = pb.Bootstrap(ssm=AR(), data=Y)
    with pytest.raises(ValueError, match="N must be"):
        pb.SMC(fk=fk, N=0)
    with pytest.raises(MemoryError, match="Lower N"):
        pb.SMC(fk=pb.Bootstrap(AR(), np.zeros(10**4)), N=10**9, store_history=True)
    with pytest.raises(TypeError, match="instance"):
        pb.Bootstrap(ssm=AR, data=Y)


def test_a_likelihood_of_the_wrong_shape():
    model = AR(PY=lambda t, xp, x: dists.Normal(x[:, None]))
    with pytest.raises(ValueError, match=r"t=0.*shape \(300, 1\)"):
        run(pb.Bootstrap(ssm=model, data=Y))
