"""Series whose posterior has several modes, each with its exact laws from a grid.

A family takes a generator and returns a `Problem`. With ``size=0`` it gives the same
noise with no shift.
"""

from typing import NamedTuple

import numpy as np
from particles import distributions as dists
from scipy import stats

import particles_backward as pb

from .misses import Scalar


class Exact(NamedTuple):
    """Moments of shape (T, d), given all the data and given those so far."""

    mean: np.ndarray
    sd: np.ndarray
    filtered_mean: np.ndarray
    filtered_sd: np.ndarray
    loglik: float


class Problem(NamedTuple):
    model: object
    y: np.ndarray
    solve: object  # returns its `Exact`


def forward_backward(points, first, forward, backward, likelihoods):
    """Smooth on some `points`, given the move as a map on masses, and its adjoint."""
    laws, loglik = [], 0.0
    for g in likelihoods:
        joint = (forward(laws[-1]) if laws else first) * g
        loglik += np.log(joint.sum())
        laws.append(joint / joint.sum())

    def moments(law):
        law = law.ravel() / law.sum()
        mean = law @ points
        return mean, np.sqrt(law @ (points - mean) ** 2)

    smoothed, later = [], np.ones_like(first)
    for law, g in zip(laws[::-1], likelihoods[::-1]):
        smoothed.append(moments(law * later))
        later = backward(later * g)
        later /= later.max()
    both = (np.swapaxes(m, 0, 1) for m in (smoothed[::-1], list(map(moments, laws))))
    return Exact(*(each for pair in both for each in pair), loglik)


def on_a_line(model, y, grid, density):
    """Solve a scalar model whose move has a `density` in ``(xp, x)``."""
    h = grid[1] - grid[0]
    K, law = h * density(grid[:, None], grid), model.PY(0, None, grid)
    seen = getattr(model, "masses", lambda v, x: np.exp(law.logpdf(v + 0 * x)))
    G = [seen(value, grid) for value in y]
    first = h * model.PX0().pdf(grid)
    return forward_backward(grid[:, None], first, K.T.dot, K.dot, G)


def side_by_side(*parts):
    """Join the answers of independent parts."""
    *moments, logliks = zip(*parts)
    return Exact(*map(np.hstack, moments), sum(logliks))


def outliers(sd):
    return lambda x: dists.Mixture(
        [0.95, 0.05], dists.Normal(x, sd), dists.Normal(x, 10 * sd)
    )


def student(df, scale):
    return lambda x: dists.Student(df, x, scale)


def level(y, see, step=0.15):
    model = Scalar(
        start=dists.Normal(0.0, 5.0), move=lambda xp: dists.Normal(xp, step), see=see
    )
    grid = np.arange(y.min() - 8, y.max() + 8, step / 3)
    density = lambda xp, x: stats.norm.pdf(x, xp, step)  # noqa: E731
    return Problem(model, y, lambda: on_a_line(model, y, grid, density))


def shifted(rng, T, size, bursts=False):
    """Return noise, and in each 60 times a shift of 6 to 14 of its sd."""
    y = rng.normal(0, 0.5, T)
    for first in range(0, T, 60):
        t = first + rng.integers(25, 52)
        stop = t + rng.integers(3, 30) if bursts and rng.random() < 0.5 else T
        y[t:stop] += size * rng.uniform(3, 7) * rng.choice([-1, 1])
    return y


def shift_in_outliers(rng, size=1):
    return level(shifted(rng, 60, size), outliers(0.5))


def shift_in_student_noise(rng, size=1):
    return level(shifted(rng, 60, size), student(3.0, 0.5))


def bursts(rng, size=1):
    return level(shifted(rng, 300, size, bursts=True), outliers(0.5))


def turning(rng, size):
    start = rng.integers(20, 50)
    speed = np.clip(np.arange(60) - start, 0, 3) * rng.uniform(1, 2.2) * size
    return speed.cumsum() + rng.normal(0, 1, 60)


def on_a_plane(y, see, h=0.15):
    """Solve for position and velocity, whose steps have an sd of 0.2."""
    at = h * np.arange(int((y.min() - 8) / h), int((y.max() + 8) / h))
    cells = np.arange(-int(4 / h), int(9 / h))
    blur_at, blur_v = (h * stats.norm.pdf(u, u[:, None], 0.2) for u in (at, h * cells))

    def glide(masses, sign):
        return np.column_stack([np.roll(m, sign * k) for m, k in zip(masses.T, cells)])

    first = h * h * np.outer(stats.norm.pdf(at, 0, 2), stats.norm.pdf(h * cells))
    return forward_backward(
        np.dstack(np.meshgrid(at, h * cells, indexing="ij")).reshape(-1, 2),
        first,
        lambda masses: blur_at @ glide(masses, 1) @ blur_v,
        lambda later: glide(blur_at @ later @ blur_v, -1),
        [np.exp(see(at).logpdf(value + 0 * at))[:, None] for value in y],
    )


def target(axes, see):
    F = np.kron(np.eye(axes), [[1.0, 1.0], [0.0, 1.0]])
    return Scalar(
        start=dists.MvNormal(np.zeros(2 * axes), cov=np.diag([4.0, 1.0] * axes)),
        move=lambda xp: dists.MvNormal(xp @ F.T, cov=0.04 * np.eye(2 * axes)),
        see=see,
    )


def turn(rng, size=1):
    y, see = turning(rng, size), outliers(1.0)
    return Problem(target(1, lambda x: see(x[:, 0])), y, lambda: on_a_plane(y, see))


def spikes_in_cauchy_noise(rng, size=1):
    y = shifted(rng, 120, size, bursts=True) + 0.3 * rng.standard_cauchy(120)
    return level(y.clip(-25, 25), student(1.0, 0.4), rng.uniform(0.1, 0.3))


def counts_with_zeros(rng, size=1):
    """A run of zeros is either the extra ones, or a rate that has fallen."""
    step, t = rng.uniform(0.04, 0.12), rng.integers(30, 85)
    rate = np.full(100, rng.uniform(5, 20))
    rate[t : t + rng.integers(8, 60)] *= np.exp(size * rng.choice([-4.0, -2.0, 1.5]))
    y = rng.poisson(rate) * (rng.random(100) > 0.2)
    model = Scalar(
        start=dists.Normal(2.0, 1.0),
        move=lambda xp: dists.Normal(xp, step),
        see=lambda x: dists.Mixture(
            [0.2, 0.8], dists.Dirac(0), dists.Poisson(np.exp(x))
        ),
        masses=lambda k, x: 0.2 * (k == 0) + 0.8 * stats.poisson.pmf(k, np.exp(x)),
    )
    grid = np.arange(-7, 6, step / 3)
    density = lambda xp, x: stats.norm.pdf(x, xp, step)  # noqa: E731
    return Problem(model, y, lambda: on_a_line(model, y, grid, density))


def dozens_of_shifts(rng, size=1):
    see = outliers(0.5) if rng.random() < 0.5 else student(3.0, 0.5)
    return level(shifted(rng, 2000, size, bursts=True), see)


def logistic_steps(rng, size=1):
    y, scale = shifted(rng, 120, size, bursts=True), rng.uniform(0.08, 0.15)
    model = Scalar(
        start=dists.Normal(0.0, 5.0),
        move=lambda xp: dists.Logistic(xp, scale),
        see=student(3.0, 0.5),
    )
    grid = np.arange(y.min() - 8, y.max() + 8, scale / 3)
    density = lambda xp, x: stats.logistic.pdf(x, xp, scale)  # noqa: E731
    return Problem(model, y, lambda: on_a_line(model, y, grid, density))


def together(parts):
    """Make one problem of some levels."""
    eye = np.eye(len(parts))
    model = Scalar(
        start=dists.MvNormal(np.zeros(len(parts)), cov=25 * eye),
        move=lambda xp: dists.MvNormal(xp, cov=0.15**2 * eye),
        see=lambda x: dists.IndepProd(
            *(part.model.see(x[:, k]) for k, part in enumerate(parts))
        ),
    )
    y = np.column_stack([part.y for part in parts])
    return Problem(model, y, lambda: side_by_side(*(part.solve() for part in parts)))


def two_levels(rng, size=1):
    return together([shift_in_outliers(rng, size), shift_in_student_noise(rng, size)])


def five_levels(rng, size=1):
    """All shift within a few times, so the filter takes them up one by one."""
    t, parts = rng.integers(25, 40), []
    for k in range(5):
        y = rng.normal(0, 0.5, 70)
        y[t + rng.integers(10) :] += size * rng.uniform(2.5, 5) * rng.choice([-1, 1])
        parts.append(level(y, student(4.0, 0.5) if k % 2 else outliers(0.5)))
    return together(parts)


def late_mixed_levels(rng, size=1):
    """Some of five levels shift near the end, and each coordinate mixes them all."""
    parts = []
    for k in range(5):
        y = rng.normal(0, 0.5, 60)
        y[-rng.integers(8, 20) :] += (
            size
            * (k == 0 or rng.random() < 0.5)
            * rng.uniform(3, 6)
            * rng.choice([-1, 1])
        )
        parts.append(level(y, student(4.0, 0.5) if k % 2 else outliers(0.5)))
    levels = together(parts)
    A = (np.eye(5) + 0.5 * rng.normal(size=(5, 5))) * np.exp(rng.normal(size=(5, 1)))
    unmix = np.linalg.inv(A).T
    model = Scalar(
        start=dists.MvNormal(np.zeros(5), cov=25 * A @ A.T),
        move=lambda xp: dists.MvNormal(xp, cov=0.15**2 * A @ A.T),
        see=lambda x: levels.model.see(x @ unmix),
    )

    def solve():
        *moments, loglik = levels.solve()
        means = [mean @ A.T for mean in moments[::2]]
        sds = [np.sqrt(sd**2 @ A.T**2) for sd in moments[1::2]]
        return Exact(means[0], sds[0], means[1], sds[1], loglik)

    return Problem(model, levels.y, solve)


def sensors_in_conflict(rng, size=1):
    """Two or three sensors of one level, each of which may take on a lasting bias."""
    k = rng.integers(2, 4)
    y, t = rng.normal(0, 0.5, (60, k)), rng.integers(20, 45)
    for column in y.T:
        start, is_biased = t + rng.integers(6), rng.random() < 0.8
        column[start:] += size * is_biased * rng.uniform(3, 6) * rng.choice([-1, 1])
    see = (outliers(0.5), student(4.0, 0.5))[rng.integers(2)]
    model = Scalar(
        start=dists.Normal(0.0, 3.0),
        move=lambda xp: dists.Normal(xp, 0.15),
        see=lambda x: dists.IndepProd(*[see(x)] * k),
        masses=lambda row, x: np.exp(sum(see(x).logpdf(v + 0 * x) for v in row)),
    )
    density = lambda xp, x: stats.norm.pdf(x, xp, 0.15)  # noqa: E731
    grid = np.arange(-14, 14, 0.05)
    return Problem(model, y, lambda: on_a_line(model, y, grid, density))


def rare_jumps(rng, size=1):
    """The steps have outliers too."""
    y, chance = shifted(rng, 120, size / 2, bursts=True), 10 ** rng.uniform(-4, -2)
    laws = lambda xp: (dists.Normal(xp, 0.05), dists.Normal(xp, 3.0))  # noqa: E731
    model = Scalar(
        start=dists.Normal(0.0, 5.0),
        move=lambda xp: dists.Mixture([1 - chance, chance], *laws(xp)),
        see=outliers(0.5) if rng.random() < 0.5 else lambda x: dists.Normal(x, 0.5),
    )

    def density(xp, x):
        small, large = laws(xp)
        return (1 - chance) * small.pdf(x) + chance * large.pdf(x)

    grid = np.arange(y.min() - 5, y.max() + 5, 0.02)
    return Problem(model, y, lambda: on_a_line(model, y, grid, density))


def nonlinear_move(rng, size=1):
    """A state that is held in one of two wells, and seen in the other for a while."""
    step, y = rng.uniform(0.12, 0.25), rng.normal(-2, 0.4, 100)
    t = rng.integers(30, 85)
    y[t : t + rng.integers(5, 60)] += size * 4
    pull = lambda xp: 0.9 * xp + 0.2 * np.tanh(2 * xp)  # noqa: E731
    model = Scalar(
        start=dists.Normal(0.0, 2.0),
        move=lambda xp: dists.Normal(pull(xp), step),
        see=student(4.0, 0.4),
    )
    density = lambda xp, x: stats.norm.pdf(x, pull(xp), step)  # noqa: E731
    grid = np.arange(-9, 9, 0.03)
    return Problem(model, y, lambda: on_a_line(model, y, grid, density))


class Reverting(pb.Simulator):
    nsteps = 4

    def PX0(self):
        return dists.Normal(0.0, 3.0)

    def PY(self, t, xp, x):
        return outliers(0.5)(x)

    def advance(self, t, x, h, rng):
        return x - 0.01 * x * h + self.sigma * np.sqrt(h) * rng.normal()


def diffusion(rng, size=1):
    y, model = shifted(rng, 60, size), Reverting(sigma=rng.uniform(0.15, 0.25))
    keep = (1 - 0.01 / 4) ** np.arange(5)
    sd = model.sigma * np.linalg.norm(keep[:4]) / 2
    density = lambda xp, x: stats.norm.pdf(x, keep[4] * xp, sd)  # noqa: E731
    grid = np.arange(-15, 15, 0.04)
    return Problem(model, y, lambda: on_a_line(model, y, grid, density))


def four_coordinates(rng, size=1):
    y, see = np.column_stack([turning(rng, size), turning(rng, size)]), student(4.0, 1)
    model = target(2, lambda x: dists.IndepProd(see(x[:, 0]), see(x[:, 2])))
    return Problem(model, y, lambda: side_by_side(*(on_a_plane(c, see) for c in y.T)))


SLOW_LEVELS = shift_in_outliers, shift_in_student_noise, bursts, turn
# The constants of the search were chosen on these, with seeds under 1000.
TUNED_ON = (
    *SLOW_LEVELS,
    *(spikes_in_cauchy_noise, counts_with_zeros, dozens_of_shifts),
    *(logistic_steps, two_levels, rare_jumps),
)
HELD_OUT = nonlinear_move, diffusion, four_coordinates
# The starts for several sensors were tuned on these, and the stops of `filtered` also
# on four_coordinates.
SEVERAL_SENSORS = five_levels, late_mixed_levels, sensors_in_conflict


def problem(family, seed, size=1):
    return family(np.random.default_rng(seed), size)
