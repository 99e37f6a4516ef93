"""Steering of moves that are not Gaussian, against grids and exact chains."""

import pickle

import numpy as np
import particles
import pytest
from particles import distributions as dists

import particles_backward as pb
from benchmarks import epidemics, hard, simulated
from benchmarks.misses import Scalar
from particles_backward.filters.lookahead.approximation import approximate
from particles_backward.filters.lookahead.guess import Guess, pairs_of
from particles_backward.filters.lookahead.linearisation import Lineariser
from particles_backward.filters.lookahead.twisted import Learnt, TwistedFK
from particles_backward.reading.data.series import Series
from tests import exact
from tests.simulators import HERD, Herd, simulator
from tests.tools import run

RISING = 20 + np.repeat([0.0, 3.0], 8)
REALS, COUNTS = np.linspace(10, 32, 1100), np.arange(100)
MOVES = {
    "Gamma": lambda xp: dists.Gamma(4000.0, 4000.0 / xp),
    "LogNormal": lambda xp: dists.LogNormal(np.log(xp), 0.015),
    "Uniform": lambda xp: dists.Uniform(xp - 0.81, xp + 0.81),
    "TruncNormal": lambda xp: dists.TruncNormal(xp, 0.4, 10.0, 23.0),
    "Student": lambda xp: dists.Student(8.0, xp, 0.3),
    "Laplace": lambda xp: dists.Laplace(xp, 0.3),
    "Logistic": lambda xp: dists.Logistic(xp, 0.2),
    "Poisson": lambda xp: dists.Poisson(0.5 * xp + 10),
    "Binomial": lambda xp: dists.Binomial(xp + 20, 0.5),
}
WHOLE = ("Poisson", "Binomial")


def steered(model, y, N=2000):
    fk = pb.Lookahead(model, y)
    assert fk.steered, fk.reason
    pf = pb.SMC(fk, N, store_history=True)
    pf.run()
    assert pf.obstacle is None
    return pf


def check(pf, W, grid, loglik):
    mean = W @ grid
    sd = np.sqrt(W @ grid**2 - mean**2)
    assert np.sqrt(np.mean(((pb.smooth(pf).means() - mean) / sd) ** 2)) < 0.08
    assert pf.logLt == pytest.approx(loglik, abs=0.15)


@pytest.mark.parametrize("name", MOVES)
def test_each_family_as_a_transition(name):
    start, grid = (
        (dists.Poisson(20.0), COUNTS) if name in WHOLE else (dists.Normal(20), REALS)
    )
    model = Scalar(start=start, move=MOVES[name], see=dists.Normal)
    W, loglik = exact.grid_smoother(model, RISING, grid)
    check(steered(model, RISING), W, grid, loglik)


@pytest.mark.parametrize("name", [name for name in MOVES if name not in WHOLE])
def test_each_family_as_an_initial_law(name):
    model = Scalar(
        start=MOVES[name](20.0), move=lambda xp: dists.Normal(xp, 0.1), see=dists.Normal
    )
    W, loglik = exact.grid_smoother(model, RISING, REALS)
    check(steered(model, RISING), W, REALS, loglik)


def test_an_initial_law_that_cannot_be_steered_is_drawn_as_it_is():
    start = dists.Mixture([0.5, 0.5], dists.Normal(20.0, 0.5), dists.Normal(21.0, 0.5))
    model = Scalar(start=start, move=lambda xp: dists.Normal(xp, 0.1), see=dists.Normal)
    W, loglik = exact.grid_smoother(model, RISING, REALS)
    check(steered(model, RISING, 4000), W, REALS, loglik)


def test_a_product_of_families():
    parts = [
        Scalar(start=dists.Normal(20), move=MOVES["Gamma"], see=dists.Normal),
        Scalar(start=dists.Poisson(20.0), move=MOVES["Poisson"], see=dists.Normal),
    ]
    model = Scalar(
        start=dists.IndepProd(*[part.start for part in parts]),
        move=lambda xp: dists.IndepProd(
            MOVES["Gamma"](xp[:, 0]), MOVES["Poisson"](xp[:, 1])
        ),
        see=dists.MvNormal,
    )
    found = [exact.grid_smoother(p, RISING, g) for p, g in zip(parts, (REALS, COUNTS))]
    pf = steered(model, np.c_[RISING, RISING])
    means = np.c_[found[0][0] @ REALS, found[1][0] @ COUNTS]
    np.testing.assert_allclose(pb.smooth(pf).means(), means, atol=0.12)
    assert pf.logLt == pytest.approx(found[0][1] + found[1][1], abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("family", simulated.STEERABLE, ids=lambda f: f.__name__)
def test_series_that_defeat_a_plain_filter(family):
    case = hard.case(family)
    paths = pb.smooth_series(case.model, case.y, tolerance=None)
    assert paths.method.startswith("look-ahead") and case.error(paths.means()) < 0.1
    assert paths.loglik == pytest.approx(case.loglik, abs=0.3)


@pytest.mark.parametrize("ESSrmin", [0.0, 1.0])
def test_equal_states_pool_their_ancestors_rightly(ESSrmin):
    y = HERD + np.arange(8) * 2  # which a plain filter would find hard
    mean, sd, loglik = Herd().posterior(y)
    pf = pb.SMC(pb.Lookahead(Herd(), y), 20_000, store_history=True, ESSrmin=ESSrmin)
    pf.run()
    paths = pb.smooth(pf)
    assert pf.fk.steered and paths.diagnostics.move_rate[1:].min() > 0.9
    assert np.abs((paths.means() - mean) / sd).max() < 0.04
    np.testing.assert_allclose(np.std(paths, axis=1), sd, rtol=0.03)
    assert pf.logLt == pytest.approx(loglik, abs=0.02)


def poorly_steered(model, y, wrong):
    """Steer by what another model would do with other data."""
    X, T = pb.Bootstrap(model, y).M0(8), len(y)
    states = np.full((T, 1), np.nanmean(y))
    lineariser = Lineariser(wrong, Series(y + 1.0), X)
    guess = Guess(pairs_of(states), np.tile(np.eye(2), (T, 1, 1)), np.ones(1))
    found = approximate(lineariser, lineariser.moves.start(guess), 1)
    fk = TwistedFK(model, y)
    fk.states = X
    return fk.guided_by([Learnt(lineariser, found)], alone=True)


def heavy(df, scale):
    move = lambda xp: dists.Student(df, xp, scale)  # noqa: E731
    return Scalar(
        start=dists.Gamma(80.0, 4.0), move=move, see=lambda x: dists.Normal(x, 2.0)
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["counts", "heavy tails"])
def test_the_likelihood_is_unbiased_at_small_N_however_poor_the_steering(kind):
    if kind == "counts":
        model, wrong, y = Herd(), Herd(arrival=14.0, noise=3.0), HERD[:5]
        loglik = model.posterior(y)[2]
    else:
        model, wrong, y = heavy(2.0, 0.5), heavy(6.0, 1.0), RISING[6:10]
        loglik = exact.grid_smoother(model, y, np.linspace(5, 40, 1200))[1]
    fk, ratios = poorly_steered(model, y, wrong), []
    for _ in range(2500):
        pf = pb.SMC(fk, 4, collect="off")
        list(pf)
        ratios.append(np.exp(pf.logLt - loglik))
    assert 0.3 < np.std(ratios) < 1.5
    assert np.mean(ratios) == pytest.approx(1, abs=3 * np.std(ratios) / 50)


def test_counts_that_are_seen_through_a_binomial_are_steered():
    model = simulator(
        lambda t, x, h, rng: rng.binomial(x, 0.9) + rng.poisson(100.0),
        dists.Poisson(1000.0),
        lambda x: dists.Binomial(x, 0.9),
        nsteps=2,
    )
    pf = steered(model, [900, 910, 960, 1000, 1020, 1050])
    assert min(pf.summaries.ESSs) > 1500


def test_small_counts_are_not_steered_too_sharply():
    fk = pb.Lookahead(*epidemics.influenza(), rng=1)
    logliks = [run(fk, 400, pb.SMC).logLt for _ in range(40)]
    assert fk.steered and np.var(logliks) < 0.07


def test_it_can_be_stored_but_not_conditioned():
    fk = pickle.loads(pickle.dumps(steered(Herd(), HERD).fk))
    pf = particles.SMC(fk=fk, N=2000)
    pf.run()
    assert pf.logLt == pytest.approx(Herd().posterior(HERD)[2], abs=0.1)
    with pytest.raises(TypeError, match=r"cannot be conditioned.*pb.Bootstrap"):
        pb.CSMC(fk, xstar=np.full(8, 1000)).run()
