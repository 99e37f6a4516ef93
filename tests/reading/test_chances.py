import numpy as np
import pytest
from particles import distributions as dists
from scipy import stats

import particles_backward as pb
from particles_backward.reading.laws.dispatch import logpdf, rvs
from tests.tools import bootstrap, run
from tests.zoo import AR, Y

BAD = np.array([0.9, 0.3])
NAMED = r"chances \[0.9, 0.3\] add up to 1.2,"
TWO = dists.Normal(), dists.Normal(1.0)
LAWS = {
    "categorical": dists.Categorical(BAD),
    "rows": dists.Categorical(np.array([[0.5, 0.5], [np.nan, 0.0], BAD])),
    "mixture": dists.Mixture(BAD, *TWO),
    "transformed": dists.LinearD(dists.Mixture(BAD, *TWO)),
    "missing": dists.MixMissing(0.1, dists.Mixture(BAD, *TWO)),
    "product": dists.IndepProd(dists.Categorical(BAD)),
}


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_densities_and_samplers_name_the_row(law):
    with pytest.raises(ValueError, match=NAMED):
        logpdf(law, np.zeros(1, int), 3)
    with pytest.raises(ValueError, match=NAMED):
        rvs(law, 3)


def chain(moves):
    return AR(
        PX0=lambda: dists.Categorical(np.array([0.0, 1.0])),
        PX=lambda t, xp: dists.Categorical(np.array(moves)[xp]),
    )


def late(t, x):
    """Only the compiled steps meet the fault."""
    first = np.where(t == 4, 0.9, 0.7) + 0 * x
    chances = np.stack([first, 0.3 + 0 * x], axis=1)
    return dists.Mixture(chances, dists.Normal(x), dists.Normal(x, 2.0))


MODELS = {
    "chain": chain([BAD, [0.5, 0.5]]),
    "observation": AR(PY=lambda t, xp, x: dists.Mixture(BAD, dists.Normal(x), TWO[0])),
    "late move": AR(PX=late),
    "late observation": AR(PY=lambda t, xp, x: late(t, x)),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_every_route_refuses(model):
    with pytest.raises(ValueError, match=NAMED):
        pb.smooth_series(model, Y)
    with pytest.raises(ValueError, match=NAMED):
        run(pb.Bootstrap(model, Y), smc=pb.SMC)


@pytest.mark.parametrize("name", ["chain", "late move"])
def test_after_the_hosts_filter(name):
    with pytest.raises(ValueError, match=NAMED):
        pb.smooth(bootstrap(MODELS[name], Y))


def test_rounding_and_lost_particles_pass():
    p = np.array([[1 / 3] * 3, [np.nan] * 3], np.float32)
    found = logpdf(dists.Categorical(p), 0, 2)
    np.testing.assert_allclose(found, [-np.log(3), np.nan], 1e-6)


def test_the_check_is_traced():
    model = AR(PY=lambda t, xp, x: late(0 * t, x))
    assert run(pb.Bootstrap(model, Y), smc=pb.SMC).obstacle is None


def test_chances_that_add_up_only_at_true_states():
    """The look-ahead filter learns on real numbers in the place of counts."""

    def see(t, xp, x):
        which = np.stack([x % 2 == 0, x % 2 == 1], axis=1) * 1.0
        return dists.Mixture(which, dists.Normal(x), dists.Normal(x, 2.0))

    model = AR(
        PX0=lambda: dists.Poisson(3.0), PX=lambda t, xp: dists.Poisson(3.0), PY=see
    )
    k = np.arange(40)
    W = stats.poisson.pmf(k, 3) * stats.norm.pdf(Y[:, None], k, 1 + k % 2)
    due = W @ k / W.sum(axis=1)
    np.testing.assert_allclose(pb.smooth_series(model, Y).means(), due, atol=0.15)
