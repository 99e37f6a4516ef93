"""A law of the user's own is traced, and gives what its real code does."""

import math

import numpy as np
import particles
import pytest
from numpy.random import standard_normal
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import special, stats

import particles_backward as pb
from particles_backward.reading.calls import methods
from particles_backward.smoothers.densities.routes import Routes
from tests.tools import poor_on_purpose, run
from tests.zoo import AR, Moves

from .test_routes import assert_same_filter, outcome
from .test_templates import records  # noqa: F401

pytestmark = poor_on_purpose

COUNTS = np.array([3, 0, 1, 4, 0, 2, 2, 5, 0, 1, 3, 1])
GAPS = np.where(np.arange(12) % 5 == 3, np.nan, COUNTS)
SETTINGS = {"floor": 1e-9}


class Law(dists.ProbDist):
    def __init__(self, loc, scale=1.5):
        self.loc, self.scale = loc, scale


class Rounded(Law):
    def logpdf(self, y):
        below = special.ndtr((y - 0.5 - self.loc) / self.scale) if y > 0 else 0.0
        above = special.ndtr((y + 0.5 - self.loc) / self.scale)
        return np.log(above - below + SETTINGS["floor"])


class VonMises(Law):
    def logpdf(self, y):
        constant = math.log(2 * math.pi * special.i0(self.scale))
        return self.scale * np.cos(y - self.loc) - constant


class Counts(Law):
    def logpdf(self, y):
        return y * self.loc - np.exp(self.loc) - math.lgamma(int(y) + 1)


class Inflated(dists.Poisson):
    def logpdf(self, y):
        if y == 0:
            return np.log(0.3 + 0.7 * np.exp(-self.rate))
        return np.log(0.7) + special.xlogy(y, self.rate) - self.rate


class SkipsGaps(Law):
    def logpdf(self, y):
        return np.where(np.isnan(y), -0.5, -abs(y - self.loc))


class Censored(Law):
    def logpdf(self, y):
        return -abs(y - self.loc) if y < 4 else -np.exp(-self.loc)


class Declared(Censored):
    handles_missing = True


class Ignored(Censored):
    handles_missing = False


class ByType(Law):
    def logpdf(self, y):
        return -abs(y - self.loc) * (1 + isinstance(y, int) + 2 * np.ndim(y))


class Seen(AR):
    def PY(self, t, xp, x):
        return self.law(x)


def assert_traced_as_called(fk):
    ours = outcome(fk, pb.SMC, 50)
    assert_same_filter(ours, outcome(fk, particles.SMC, 50))
    return ours[0]


@pytest.mark.parametrize(
    "law",
    [
        *(Rounded, VonMises, Counts, SkipsGaps, Declared, Ignored),
        lambda x: Inflated(np.exp(x)),
        lambda x: dists.MixMissing(0.2, Rounded(x)),
    ],
)
@pytest.mark.parametrize("y", [COUNTS, GAPS], ids=["complete", "gaps"])
def test_observations(law, y):
    assert_traced_as_called(pb.Bootstrap(Seen(law=law), y))


def test_factors_with_gaps_of_their_own():
    def law(x):
        return dists.IndepProd(Rounded(x), dists.Normal(x), VonMises(2 * x))

    y = np.column_stack([GAPS, GAPS[::-1], np.roll(GAPS, 1)])
    y[6] = np.nan
    assert_traced_as_called(pb.Bootstrap(Seen(law=law), y))


@pytest.mark.parametrize("y", [COUNTS.tolist(), COUNTS[:, None], list(GAPS[:, None])])
def test_the_observation_comes_as_it_was_given(y):
    assert_traced_as_called(pb.Bootstrap(Seen(law=ByType), y))


def test_a_gap_that_informs_by_accident_is_left_to_the_real_code():
    class Sometimes(Law):  # only for particles that no check is likely to hold
        def logpdf(self, y):
            return np.where(self.loc > 3.5, -self.loc, -abs(y - self.loc))

    for law in Censored, Sometimes:
        for smc in pb.SMC, particles.SMC:
            with pytest.raises(ValueError, match="missing observation"):
                outcome(pb.Bootstrap(Seen(law=law), GAPS), smc, 2000)


def test_new_parameters_reach_the_law_without_a_new_trace(records, monkeypatch):  # noqa: F811
    class Scaled(AR):
        def PY(self, t, xp, x):
            return Rounded(x, self.scale)

    y = np.tile(GAPS, 2)
    assert_traced_as_called(pb.Bootstrap(Scaled(scale=1.2), y))
    records.clear()
    monkeypatch.setitem(SETTINGS, "floor", 0.01)
    assert_traced_as_called(pb.Bootstrap(Scaled(scale=1.7, rho=0.3), y))
    assert not records


@pytest.mark.parametrize(
    ("logpdf", "says"),
    [
        (lambda self, y: stats.norm.logpdf(y, self.loc), "plain array"),
        (lambda self, y: self.loc - self.loc.max(), "mixes the particles"),
        (lambda self, y: self.loc * (type(y) is int), "calls type"),
    ],
)
def test_what_cannot_be_recorded_is_called(logpdf, says):
    fk = pb.Bootstrap(Seen(law=type("Odd", (Law,), {"logpdf": logpdf})), COUNTS)
    ours, stock = (outcome(fk, smc, 50)[0] for smc in (pb.SMC, particles.SMC))
    assert says in ours.obstacle and ours.logLt == pytest.approx(stock.logLt)


class Gumbel(Law):
    def logpdf(self, x):
        z = (x - self.loc) / self.scale
        return -z - np.exp(-z) - np.log(self.scale)

    def rvs(self, size=None):
        return self.loc - self.scale * np.log(-np.log(np.random.rand(size)))


class Shifted(dists.Normal):
    def rvs(self, size=None):
        return self.loc + 1 + standard_normal(self.shape(size))


class Pair(AR):
    def PX0(self):
        return dists.IndepProd(*[dists.Normal()] * 3)

    def PX(self, t, xp):
        a, b, c = 0.5 * xp.T
        return dists.IndepProd(Gumbel(a + np.cos(t)), dists.Normal(b), Gumbel(c))

    def PY(self, t, xp, x):
        return VonMises(x[:, 0] + xp[:, 1] if t else x[:, 0])


class Guided(AR):
    def proposal(self, t, xp, data):
        return Gumbel(0.5 * xp + 0.2 * data[t])


@pytest.mark.parametrize(
    "fk",
    [
        pb.Bootstrap(Moves(law=lambda xp: Gumbel(xp / 2)), GAPS),
        pb.Bootstrap(Pair(), GAPS),
        pb.GuidedPF(Guided(), GAPS),
    ],
)
def test_transitions(fk, monkeypatch):
    pf = assert_traced_as_called(fk)
    traced = pb.ffbs_mcmc(pf, rng=1)
    monkeypatch.setattr(Routes, "trace", lambda *args: None)
    assert traced.diagnostics.route == "traced"
    np.testing.assert_array_equal(traced, pb.ffbs_mcmc(pf, rng=1))


def test_factors_are_drawn_independently():
    x = methods.move(Pair(), None, 1, np.zeros((5000, 3)), 5000)
    assert np.abs(np.corrcoef(x.T) - np.eye(3)).max() < 0.05
    assert stats.kstest(x[:, 2], stats.gumbel_r(0, 1.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("rvs", "traces"),
    [
        (Shifted.rvs, True),
        (lambda self, size: np.random.normal(self.loc, scale=2.0), True),
        (
            lambda self, size: np.random.gamma(2, 3, size) * np.random.rand(size),
            True,
        ),
        (lambda self, size: np.random.standard_gamma(2.0, (size, 2)).sum(axis=1), True),
        (lambda self, size: 1.0 * np.random.binomial(9, 0.3, size=size), True),
        (lambda self, size: np.random.uniform(3, 1, size), False),
        (lambda self, size: np.random.vonmises(self.loc, 2.0, size), False),
    ],
)
def test_samplers_keep_their_law(rvs, traces):
    kind = type("Own", (Law,), {"rvs": rvs})
    model = Moves(law=lambda xp: kind(0 * xp), PY=lambda t, xp, x: dists.FlatNormal(x))
    pf = run(pb.Bootstrap(model, np.zeros(6)), 3000, pb.SMC)
    assert (pf.obstacle is None) == traces
    assert stats.ks_2samp(pf.X, kind(np.zeros(3000)).rvs(3000)).pvalue > 1e-3


def test_a_draw_that_all_particles_share_stays_shared():
    class Common(Law):
        def rvs(self, size=None):
            return 0 * self.loc + np.random.normal()

    pf = run(pb.Bootstrap(Moves(law=Common), np.zeros(9)), 20, pb.SMC)
    assert "draws random" in pf.obstacle and np.ptp(pf.X) == 0


def test_an_atom_at_a_long_sum_is_left_to_the_real_code():
    class Stays(Law):
        def logpdf(self, x):
            return np.where(x == self.loc, 0.0, -np.inf)

        def rvs(self, size=None):
            return self.loc

    class Summed(Pair):
        def PX(self, t, xp):
            return dists.IndepProd(Stays(xp.sum(axis=1)), *[dists.Normal()] * 2)

    paths = pb.ffbs_mcmc(run(ssms.Bootstrap(Summed(), COUNTS), 20))
    assert "round otherwise" in paths.diagnostics.obstacle
