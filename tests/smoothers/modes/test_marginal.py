import numpy as np
import pytest

import particles_backward as pb
from tests.tools import assert_agrees, bootstrap, run, state
from tests.zoo import AR, OU, Lagged, Y


@pytest.mark.parametrize("model", [AR(), Lagged()], ids=type)
def test_direct_marginals_add_up_to_the_forward_estimate(model):
    pf = bootstrap(model, Y, collect=[pb.ForwardAdditive(add_func=state)])
    found = pb.marginals(pf)
    np.testing.assert_allclose(found.W.sum(axis=1), 1)
    assert set(found.diagnostics.evaluations[1:]) == {pf.N}
    assert found.means().sum() == pytest.approx(pf.summaries.forward_additive[-1])


@pytest.mark.parametrize("method", ["indexed", "hybrid", "reject"])
def test_exact_sparse_kernels_average_to_the_direct_weights(method):
    pf = bootstrap(AR(), Y)
    means = [pb.marginals(pf, method, Nparis=3).means() for _ in range(30)]
    assert_agrees(means, pb.marginals(pf).means(), within=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "mcmc", "coupled", "genealogy"])
def test_means_and_quantiles_agree_with_kalman(method):
    model = OU(nsteps=1)
    mean, cov, _ = model.posterior(Y)
    upper = mean[:, 0] + 1.2816 * np.sqrt(np.einsum("titi->t", cov))
    fk = pb.CoupledBootstrap(ssm=model, data=Y)
    runs = [pb.marginals(run(fk, 1000), method) for _ in range(20)]
    assert_agrees([found.means() for found in runs], mean, within=0.08)
    assert_agrees([found.quantiles(0.9) for found in runs], upper, within=0.15)


def test_an_unknown_method():
    with pytest.raises(ValueError, match="one of"):
        pb.marginals(bootstrap(AR(), Y), "exact")
