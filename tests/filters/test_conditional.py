import numpy as np
import pytest
from particles import mcmc
from particles import state_space_models as ssms

import particles_backward as pb
from tests.filters.lookahead.test_filter import Named
from tests.tools import assert_invariant, poor_on_purpose
from tests.zoo import AR, CalledLagged, Lagged, Y


@pytest.mark.slow
@poor_on_purpose
@pytest.mark.parametrize("fk_class", [ssms.AuxiliaryPF, pb.Lookahead])
def test_csmc_with_our_smoothers(fk_class):
    def sweep(x):
        pf = pb.CSMC(fk=fk, N=3, ESSrmin=0.9, xstar=x)
        pf.run()
        return pb.ffbs_direct(pf, 1)[:, 0]

    fk = fk_class(ssm=Lagged(), data=Y)
    assert_invariant(sweep, Lagged(), Y, 200)


@pytest.mark.parametrize(
    "model", [Lagged(), CalledLagged(), Named(), pb.models.Guarniero()]
)
def test_the_reference_survives_with_its_own_weight(model):
    x, y = model.simulate(9)
    pf = pb.CSMC(fk=ssms.Bootstrap(ssm=model, data=y), N=20, ESSrmin=2, xstar=x)
    pf.run()
    assert isinstance(pf, mcmc.CSMC) and (pf.obstacle is None) != isinstance(
        model, CalledLagged
    )
    for t in range(1, 9):
        assert np.array_equal(pf.hist.X[t][:1], x[t]) and pf.hist.A[t][0] == 0
        weight = model.PY(t, x[t - 1], x[t]).logpdf(y[t])
        assert pf.hist.wgts[t].lw[0] == pytest.approx(weight[0])


@pytest.mark.parametrize("xstar", [None, Y[:3], np.zeros((6, 2))])
def test_a_reference_that_does_not_fit(xstar):
    with pytest.raises(ValueError, match="xstar"):
        pb.CSMC(fk=pb.Bootstrap(AR(), Y), xstar=xstar).run()
