"""Families of problems with exact posteriors, on which a filter may or may not miss.

Each takes a generator, which picks parameters and faults in the data, and returns a
Feynman-Kac model with its posterior means and standard deviations, of shape (T, d).
"""

import numpy as np
from particles import distributions as dists
from particles import kalman
from particles import state_space_models as ssms
from scipy import stats

import particles_backward as pb

T = 100


class Scalar(ssms.StateSpaceModel):
    """A model made of the law `start`, and the functions `move` and `see`."""

    def PX0(self):
        return self.start

    def PX(self, t, xp):
        return self.move(xp)

    def PY(self, t, xp, x):
        return self.see(x)


class Sticky(dists.DiscreteDist):
    """Stay, or with chance `p` take any of `K` states."""

    def __init__(self, xp, p, K):
        self.xp, self.p, self.K = xp, p, K

    def rvs(self, size=None):
        anew = np.random.randint(self.K, size=size)
        return np.where(np.random.rand(size) < self.p, anew, self.xp)

    def logpdf(self, x):
        return np.log(self.p / self.K + (1 - self.p) * (x == self.xp))


def by_kalman(model, y, fk=pb.Bootstrap):
    exact = kalman.Kalman(ssm=model, data=y)
    exact.smoother()
    mean = np.array([np.ravel(s.mean) for s in exact.smth])
    sd = np.sqrt([np.diag(np.atleast_2d(s.cov)) for s in exact.smth])
    return fk(ssm=model, data=y), mean, sd


def by_grid(model, y, grid, varies=False):
    """Unlike the tests' grid, this one lets the transition vary with time."""
    moves, filtered, predicted = [], [], [np.exp(model.PX0().logpdf(grid))]
    for t, value in enumerate(y):
        joint = predicted[t] * np.exp(model.PY(t, None, grid).logpdf(value))
        filtered.append(joint / joint.sum())
        if varies or not t:
            move = np.exp(model.PX(t + 1, grid[:, None]).logpdf(grid[None, :]))
        moves.append(move)
        predicted.append(filtered[t] @ move)
    W = np.array(filtered)
    for t in range(len(y) - 2, -1, -1):
        W[t] *= moves[t] @ (W[t + 1] / np.maximum(predicted[t + 1], 1e-300))
    mean = (W @ grid)[:, None]
    sd = np.sqrt((W * (grid - mean) ** 2).sum(axis=1, keepdims=True))
    return pb.Bootstrap(ssm=model, data=y), mean, sd


def simulate(model, length=T):
    return np.concatenate(model.simulate(length)[1])


def between(rng, low, high):
    return np.exp(rng.uniform(np.log(low), np.log(high)))


def step(rng):
    """Return zeros, then ones or minus ones from some time on."""
    return (np.arange(T) >= rng.integers(10, T - 5)) * rng.choice([-1, 1])


def walk(rng, sigma0=1.0):
    """Return a linear model of any speed, from nearly still to nearly white."""
    sigma = between(rng, 0.02, 1.0)
    return kalman.LinearGauss(
        rho=1 - sigma**2 / 2, sigmaX=sigma, sigmaY=1.0, sigma0=sigma0
    )


def linear(rng):
    model = walk(rng)
    return by_kalman(model, simulate(model, rng.choice([10, T, 4 * T])))


def jump(rng):
    model = walk(rng)
    return by_kalman(model, simulate(model) + rng.uniform(1, 6) * step(rng))


def outlier(rng):
    model = walk(rng)
    y = simulate(model)
    y[rng.integers(T)] += rng.uniform(3, 15)
    return by_kalman(model, y)


def vague_prior(rng):
    model = walk(rng, sigma0=between(rng, 5, 1000))
    return by_kalman(model, rng.normal(size=T))


def trend(rng):
    """Position and velocity, with a change of course in half the cases."""
    noise = between(rng, 0.01, 0.3)
    model = kalman.MVLinearGauss(
        F=np.array([[1.0, 1.0], [0.0, 1.0]]),
        G=np.array([[1.0, 0.0]]),
        covX=np.diag([between(rng, 0.01, 0.5), noise]) ** 2,
        covY=np.eye(1),
        cov0=np.diag([1.0, 0.1]),
    )
    turn = rng.integers(2) * rng.uniform(3, 15) * noise * step(rng).cumsum()
    return by_kalman(model, simulate(model) + turn[:, None])


def counts(rng):
    sigma = between(rng, 0.03, 0.4)
    model = Scalar(
        start=dists.Normal(1.0, 0.5),
        move=lambda xp: dists.Normal(xp + sigma**2 * (1 - xp), sigma),
        see=lambda x: dists.Poisson(np.exp(x)),
    )
    x = np.concatenate(model.simulate(T)[0]) + rng.integers(2) * 1.5 * step(rng)
    return by_grid(model, rng.poisson(np.exp(x)), np.linspace(-5, 7, 800))


def volatility(rng):
    model = ssms.StochVol(rho=0.98, sigma=between(rng, 0.05, 0.3))
    y = simulate(model) * rng.choice([1, 3, 8]) ** step(rng).astype(float)
    return by_grid(model, y, np.linspace(-10, 8, 700))


def theta_logistic(rng):
    model = ssms.ThetaLogistic(sigmaX=between(rng, 0.1, 0.5))
    y = simulate(model) + rng.integers(2) * rng.uniform(1, 3) * step(rng)
    return by_grid(model, y, np.linspace(-15, 15, 900))


def gordon(rng):
    model = ssms.Gordon_etal(sigmaX=between(rng, 1.0, 3.2))
    return by_grid(model, simulate(model, 40), np.linspace(-35, 35, 400), varies=True)


def regimes(rng):
    """A hidden Markov chain that may switch more often than its model says."""
    K, p, noise = rng.integers(2, 7), between(rng, 0.001, 0.2), between(rng, 0.4, 1.5)
    model = Scalar(
        start=Sticky(0, 1.0, K),
        move=lambda xp: Sticky(xp, p, K),
        see=lambda x: dists.Normal(x, noise),
    )
    x = np.repeat(rng.integers(K, size=4), T // 4)
    return by_grid(model, x + noise * rng.normal(size=T), np.arange(K))


def oblique(rng):
    """One slow direction, which is no coordinate, and may jump."""
    d = rng.choice([2, 3, 5, 10])
    axes = stats.ortho_group.rvs(d, random_state=rng)
    slow = between(rng, 0.03, 0.3)
    rho = np.append(1 - slow**2 / 2, np.full(d - 1, 0.5))
    width = between(rng, 0.3, 30)  # wide ones hide the slow one in every coordinate
    noise = np.append(slow, np.full(d - 1, 0.5 * width))
    model = kalman.MVLinearGauss(
        F=axes * rho @ axes.T,
        G=axes.T,
        covX=axes * noise**2 @ axes.T,
        covY=np.diag(np.append(1.0, np.full(d - 1, d * width**2))),
        cov0=axes * (noise**2 / (1 - rho**2)) @ axes.T,
    )
    y = simulate(model)
    y[:, 0] += rng.integers(2) * rng.uniform(1, 6) * step(rng)
    return by_kalman(model, y)


def guarniero(rng):
    d = int(rng.choice([2, 4, 10]))
    model = pb.models.Guarniero(dim=d, alpha=0.3, obs_var=between(rng, 0.5, 10))
    return by_kalman(model, simulate(model, 50))


def guided(rng):
    model = walk(rng)
    y = simulate(model) + rng.integers(2) * rng.uniform(1, 6) * step(rng)
    return by_kalman(model, y, pb.GuidedPF)


def ramp(rng):
    model = walk(rng)
    slope = rng.uniform(0, 3) * model.sigmaX
    return by_kalman(model, simulate(model) + slope * step(rng).cumsum())


def cycle(rng):
    """A rotating state, whose signal may change sign."""
    c, s = np.cos(angle := rng.uniform(0.1, 1)), np.sin(angle)
    model = kalman.MVLinearGauss(
        F=0.995 * np.array([[c, s], [-s, c]]),
        G=np.array([[1.0, 0.0]]),
        covX=between(rng, 0.05, 0.6) ** 2 * np.eye(2),
        covY=np.eye(1),
        cov0=np.eye(2),
    )
    sign = 1 - 2 * rng.integers(2) * np.abs(step(rng))
    return by_kalman(model, simulate(model) * sign[:, None])


def heavy_tails(rng):
    sigma = between(rng, 0.04, 0.5)
    model = Scalar(
        start=dists.Normal(),
        move=lambda xp: dists.Normal((1 - sigma**2 / 2) * xp, sigma),
        see=lambda x: dists.Student(df=4.0, loc=x),
    )
    y = simulate(model) + rng.integers(2) * rng.uniform(1, 6) * step(rng)
    return by_grid(model, y, np.linspace(-11, 11, 900))


def two_wells(rng):
    """The state crosses a barrier that its model seldom does."""
    sigma = between(rng, 0.1, 0.5)
    model = Scalar(
        start=dists.Normal(),
        move=lambda xp: dists.Normal(0.7 * xp + 0.3 * np.tanh(3 * xp), sigma),
        see=lambda x: dists.Normal(x),
    )
    y = 1 - 2 * np.abs(step(rng)) + rng.normal(size=T)
    return by_grid(model, y, np.linspace(-6, 6, 400))


def tracking(rng):
    """Position and velocity in the plane, with a swerve in half the cases."""
    noise, eye = between(rng, 0.05, 0.5), np.eye(2)
    model = kalman.MVLinearGauss(
        F=np.kron([[1.0, 1.0], [0.0, 1.0]], eye),
        G=np.eye(2, 4),
        covX=noise**2 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1.0]], eye),
        covY=4 * eye,
        cov0=np.diag([1.0, 1.0, 0.1, 0.1]),
    )
    turn = rng.integers(2) * rng.uniform(3, 10) * noise * step(rng).cumsum()
    return by_kalman(model, simulate(model) + turn[:, None])


# The rules' constants were chosen on all of these, with seeds under 1000.
TUNED_ON = (
    *(linear, jump, outlier, vague_prior, trend, counts, volatility),
    *(theta_logistic, gordon, regimes, oblique, guarniero),
)
HELD_OUT = (guided, ramp, cycle, heavy_tails, two_wells, tracking)


def problem(family, seed):
    """Return one member of a family, and seed ``np.random`` for its filters."""
    rng = np.random.default_rng([seed, *family.__name__.encode()])
    np.random.seed(rng.integers(2**32))
    return family(rng)
