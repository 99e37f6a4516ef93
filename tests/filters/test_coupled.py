from functools import partial
from itertools import product

import numpy as np
import pytest
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import stats

import particles_backward as pb
from tests.tools import SEED, assert_agrees, assert_smooths, poor_on_purpose, run, state
from tests.zoo import AR, OU, Lagged, Y

SCHEMES = pytest.mark.parametrize("scheme", ["itrc", "itr"])


def coupled(model, y, N, scheme, **options):
    fk = ssms.Bootstrap(ssm=model, data=y)
    return run(fk, N, pb.CoupledSMC, scheme=scheme, **options)


@pytest.mark.slow
@SCHEMES
@pytest.mark.parametrize("model", [OU(nsteps=4), AR(), Lagged()], ids=type)
@pytest.mark.parametrize(("N", "ESSrmin"), [(1000, 1.0), (1001, 0.5), (2000, 0.0)])
def test_both_modes_agree_with_kalman(scheme, model, N, ESSrmin):
    make = partial(coupled, model, Y[:5], N, scheme, ESSrmin=ESSrmin)
    collector = getattr(pb, scheme.upper())
    assert_smooths(make, model.posterior(Y[:5]), pb.ffbs_coupled, collector, runs=60)


@pytest.mark.slow
@SCHEMES
@poor_on_purpose
@pytest.mark.parametrize("N", [1, 2, 5])
def test_tiny_filters_are_unbiased(scheme, N):
    # Weighted by the likelihood estimate, a smoother is unbiased at any N.
    model, y = OU(nsteps=2, noise=1.5), Y[1:4]
    mean, _, loglik = model.posterior(y)
    values = []
    for _ in range(800):
        pf = coupled(model, y, N, scheme, ESSrmin=0.9)
        values.append(
            np.exp(pf.logLt - loglik) * np.append(1, pb.marginals(pf).means())
        )
    assert_agrees(values, np.append(1, mean), within=0.25)


def test_two_ancestors_share_a_particle_by_their_likelihoods():
    pf = coupled(Lagged(), Y[:2], 50, "itr")
    own, other = (
        Lagged().PY(1, pf.hist.X[0][A], pf.X).pdf(Y[1]) for A in (pf.A, pf.partners.A)
    )
    assert np.mean(own != other) > 0.3
    np.testing.assert_allclose(pf.partners.share, other / (own + other))


def test_a_plain_smc_runs_the_same_pass():
    expected = run(pb.Bootstrap(ssm=OU(), data=Y), 101, pb.CoupledSMC).hist.X
    np.random.seed(SEED)
    pf = run(pb.CoupledBootstrap(ssm=OU(), data=Y), 101)
    np.testing.assert_array_equal(pf.hist.X, expected)
    np.testing.assert_array_equal(pb.smooth(pf, rng=1), pb.ffbs_coupled(pf, rng=1))


class Epidemic(ssms.StateSpaceModel):
    """A chain binomial: states are (susceptible, infected), seen every third day."""

    size, days = 12, 3

    def chances(self, x):
        return np.stack([1 - 0.93 ** x[..., 1], np.full(x.shape[:-1], 0.2)], axis=-1)

    def day(self, x, u):
        infections, recoveries = stats.binom.ppf(u, x, self.chances(x)).astype(int).T
        return x + np.column_stack([-infections, infections - recoveries])

    def PX0(self):
        return dists.IndepProd(
            dists.DiscreteUniform(8, 11), dists.DiscreteUniform(1, 3)
        )

    def PY(self, t, xp, x):
        return dists.Poisson(rate=0.5 + x[:, 1])

    def coupled_transition(self, t, xp_a, xp_b):
        for _ in range(self.days):
            u = np.random.rand(*xp_a.shape)
            xp_a, xp_b = self.day(xp_a, u), self.day(xp_b, u)
        return xp_a, xp_b

    def exact_means(self, y):
        x = np.array([s for s in product(range(13), repeat=2) if sum(s) <= self.size])
        infections = x[:, None, 0] - x[:, 0]
        events = np.dstack([infections, x[:, None, 1] + infections - x[:, 1]])
        day = stats.binom.pmf(events, x[:, None], self.chances(x)[:, None]).prod(axis=2)
        P = np.linalg.matrix_power(day, self.days)
        G = [self.PY(0, None, x).pdf(count) for count in y]
        forward, backward = [self.PX0().pdf(x) * G[0]], [np.ones(len(x))]
        for t in range(1, len(y)):
            forward.append(forward[-1] @ P * G[t])
            backward.insert(0, P @ (G[-t] * backward[0]))
        joint = np.multiply(forward, backward)
        return joint @ x / joint.sum(axis=1, keepdims=True)


@SCHEMES
def test_an_epidemic_with_a_coupling_of_its_own(scheme):
    y, collect = [2, 4, 6, 3, 2], [getattr(pb, scheme.upper())(add_func=state)]
    runs = [coupled(Epidemic(), y, 500, scheme, collect=collect) for _ in range(20)]
    truth = Epidemic().exact_means(y)
    online = [getattr(pf.summaries, scheme) for pf in runs]
    assert_agrees([pb.smooth(pf).means() for pf in runs], truth, within=0.3)
    assert_agrees([sums[-1] for sums in online], truth.sum(axis=0), within=1.0)
    assert online[0].diagnostics.meeting_rate[1:].mean() > 0.05


def test_refusals():
    fk = pb.Bootstrap(ssm=AR(), data=Y)
    with pytest.raises(ValueError, match="scheme must be"):
        pb.CoupledSMC(fk=fk, scheme="ITRC")
    with pytest.raises(ValueError, match="qmc"):
        pb.CoupledSMC(fk=fk, qmc=True)
    with pytest.raises(TypeError, match="bootstrap"):
        pb.CoupledSMC(fk=pb.GuidedPF(ssm=AR(), data=Y))
    with pytest.raises(ValueError, match=r"t=1.*\(x_a, x_b\)"):
        coupled(AR(coupled_transition=lambda t, a, b: a), Y, 50, "itrc")


def test_a_simulator_with_no_coupling_is_told_what_to_write():
    class Simulator(dists.ProbDist):
        def rvs(self, size=None):
            return np.random.randn(size)

    with pytest.raises(NotImplementedError, match="coupled_transition"):
        coupled(AR(PX=lambda t, xp: Simulator()), Y, 50, "itrc")
