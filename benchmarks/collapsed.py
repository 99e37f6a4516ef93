"""Models with a linear part, and wholly linear ones."""

import tracemalloc
from functools import partial

import numba
import numpy as np
import statsmodels.api as sm
from particles import kalman
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

import particles_backward as pb
from particles_backward.base.arrays import coordinates
from particles_backward.base.sampling import global_stream

from .switching import GLIDE, SHAPE, Drifting, Inflation, Tracker, TwoSensors
from .tools import ask_peer, best_times, row, run, table, timed


def simulated(model, T, seed=1):
    with global_stream(seed):
        y = np.reshape(model.simulate(T)[1], (T, -1))
    y[np.arange(T) % 3 > 0, 2:] = np.nan
    return y.squeeze()


@numba.njit(cache=True)
def _one_axis(push, precision, y, moments):
    """Filter a position and a velocity. `y` pools the sensors."""
    x, v, a, b, c, loglik = 0.0, 0.0, 400.0, 0.0, 400.0, 0.0
    for t in range(len(y)):
        if t:
            q = push[t] ** 2
            x, a, b, c = x + v, a + 2 * b + c + q / 3, b + c + q / 2, c + q
        S, gap = a + 1 / precision[t], y[t] - x
        loglik -= 0.5 * (gap * gap / S + np.log(S))
        x, v = x + a * gap / S, v + b * gap / S
        a, b, c = a - a * a / S, b - a * b / S, c - b * b / S
        moments[t] = x, v, a, b, b, c
    return loglik


@numba.njit(cache=True)
def _log_joint(labels, y, outlying, chances, moments):
    """Rows of `labels`: the regimes, and whether each axis has an outlier."""
    regimes = labels[0]
    total = np.log(0.1 if regimes[0] else 0.9)
    for t in range(1, len(y)):
        total += chances[regimes[t - 1], regimes[t]]
    for k in range(2):
        fine, pooled = np.where(labels[1 + k] > 0, 0.01, 1.0), y[:, k].copy()
        total += labels[1 + k].sum() * outlying
        for t in range(len(y) if y.shape[1] > 2 else 0):
            if not np.isnan(y[t, 2 + k]):
                gap, S = y[t, 2 + k] - y[t, k], 9 + 1 / fine[t]
                total -= 0.5 * (gap * gap / S + np.log(S))
                fine[t] += 1 / 9
                pooled[t] += gap / 9 / fine[t]
        total += _one_axis(np.where(regimes > 0, 3.0, 0.1), fine, pooled, moments[k])
    return total


@numba.njit(cache=True)
def _sweep(labels, y, outlying, chances, moments):
    """Flip each label in turn, and then each regime with the next, by Metropolis."""
    now = _log_joint(labels, y, outlying, chances, moments)
    for k, size in (0, 1), (0, 2), (1, 1), (2, 1):
        for t in range(len(y) if k == 0 or y.shape[1] > 2 else 0):
            labels[k, t : t + size] ^= 1
            new = _log_joint(labels, y, outlying, chances, moments)
            if new > now - np.random.exponential():
                now = new
            else:
                labels[k, t : t + size] ^= 1
    _log_joint(labels, y, outlying, chances, moments)


def by_gibbs(y, sweeps=4000):
    """Return the tracker's means and sds, by a sampler of its labels alone."""
    labels, T = np.zeros((3, len(y)), int), len(y)
    labels[0], moments, regimes = 1, np.empty((sweeps, 2, T, 6)), []
    for each in moments:
        _sweep(labels, y, np.log(0.05 / 0.95), np.log(Tracker.chances), each)
        regimes.append(labels[0].copy())
    regimes, moments = np.array(regimes)[200:], moments[200:]
    m, P = moments[..., :2, None], moments[..., 2:].reshape(-1, 2, T, 2, 2)
    F, shape = np.array([[1.0, 1], [0, 1]]), np.array([[1 / 3, 0.5], [0.5, 1]])
    for t in range(T - 2, -1, -1):  # the smoother of Rauch, Tung and Striebel
        Q = Tracker.push[regimes[:, t + 1], None, None, None] ** 2 * shape
        ahead = F @ P[:, :, t] @ F.T + Q
        J = P[:, :, t] @ F.T @ np.linalg.inv(ahead)
        m[:, :, t] += J @ (m[:, :, t + 1] - F @ m[:, :, t])
        P[:, :, t] += J @ (P[:, :, t + 1] - ahead) @ J.swapaxes(2, 3)
    variance = m[..., 0].var(axis=0) + np.einsum("satii->ati", P) / len(P)
    mean, variance = (
        a.transpose(1, 2, 0).reshape(T, 4) for a in (m[..., 0].mean(0), variance)
    )
    return regimes.mean(axis=0), mean, np.sqrt(variance)


def plain_pair(model, y, N):
    return pb.smooth(run(pb.Bootstrap(model, y), N, pb.SMC, store_history=True))


def collapsed_pair(model, y, N=1000):
    pf = pb.SMC(fk=pb.RaoBlackwell(model, y), N=N, store_history=True)
    pf.run()
    return pb.smooth(pf)


def tracking():
    """the default call on a target that manoeuvres, T=200, against a Gibbs sampler"""
    table(
        *("model", "seed", "method", "error, sd", "chances: error", "worst chance"),
        *("seconds", "over a plain pair of N=4000"),
    )
    for model in Tracker(), TwoSensors():
        y = simulated(model, 200)
        chances, mean, sd = by_gibbs(y)
        (plain,) = best_times(partial(plain_pair, model, y, 4000), rounds=3)
        pb.smooth_series(model, y[:20])
        for seed in range(3):
            paths, seconds = timed(pb.smooth_series, model, y, rng=seed)
            found = paths.means()
            gaps = np.abs(found["a"] - chances)
            errors = [np.sqrt(np.mean(e**2)) for e in ((found["z"] - mean) / sd, gaps)]
            name = type(model).__name__
            row(name, seed, paths.method, *errors, gaps.max(), seconds, seconds / plain)


def tracking_peer():
    """the tracker's filtered means from t=5 on, beside those of dynamax"""
    table("filter", "N", "ms", "error, sd")
    model, y = Tracker(), simulated(Tracker(), 200)
    fk = pb.RaoBlackwell(model, y)

    def moments(N):
        pf = pb.SMC(fk=fk, N=N, store_history=True)
        pf.run_quietly()
        clouds = [(X["z"], wgts.W) for X, wgts in zip(pf.hist.X, pf.hist.wgts)]
        return np.array([(W @ z, W @ z**2) for z, W in clouds]).swapaxes(0, 1)

    mean, square = np.mean([moments(20_000) for _ in range(5)], axis=0)

    def error(runs):
        return np.sqrt(
            np.mean(((np.array(runs) - mean) ** 2 / (square - mean**2))[:, 5:])
        )

    Q = model.push[:, None, None] ** 2 * SHAPE
    given = {"first": model.first, "moves": model.chances, "F": GLIDE, "Q": Q, "y": y}
    request = {key: value.tolist() for key, value in given.items()}
    for name, N, seconds, runs in ask_peer("dynamax", request) or ():
        row(f"dynamax's {name}", N, 1e3 * seconds, error(runs))
    for N in 100, 300, 1000, 3000:
        (seconds,) = best_times(partial(moments, N))
        row("RaoBlackwell", N, 1e3 * seconds, error([moments(N)[0] for _ in range(5)]))


def collapsed_speed():
    """RaoBlackwell and its smoother at N=1000"""
    table("model", "T", "sd of loglik", "ms", "over a plain pair", "peak MB")
    for T in 250, 2500:
        inputs = np.random.default_rng(1).normal(size=(T, 5))
        for model in (
            Tracker(),
            Inflation(trend=0.1, noise=0.1),
            Drifting(inputs=inputs),
        ):
            y = simulated(model, T)
            jobs = (
                partial(collapsed_pair, model, y),
                partial(plain_pair, model, y, 1000),
            )
            ours, plain = best_times(*jobs, rounds=3)
            fk, runs = pb.RaoBlackwell(model, y), 5000 // T
            logliks = [run(fk, 1000, pb.SMC).logLt for _ in range(runs)]
            tracemalloc.start()
            collapsed_pair(model, y)
            peak = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
            row(
                type(model).__name__,
                T,
                np.std(logliks, ddof=1),
                1e3 * ours,
                ours / plain,
                peak,
            )


def linear_fits():
    """fits of models that are wholly or partly linear"""
    table("fit", "converged", "loglik", "seconds", "over", "ratio")
    flow = sm.datasets.nile.load_pandas().data["volume"].to_numpy()

    def Level(step, noise):
        return kalman.LinearGauss(rho=1, sigmaX=step, sigmaY=noise, sigma0=1000)

    job = partial(pb.fit, Level, {"step": 50, "noise": 100}, flow)
    ours, theirs = best_times(
        job, lambda: sm.tsa.UnobservedComponents(flow, "llevel").fit(disp=0)
    )
    row("Nile", str(job().converged), job().loglik, ours, "statsmodels", ours / theirs)
    y = sm.datasets.macrodata.load_pandas().data["infl"].to_numpy()[1:]
    (plain,) = best_times(partial(run, pb.Bootstrap(Inflation(), y), 1000, pb.SMC))
    for seed in range(2):
        fit, seconds = timed(
            pb.fit, Inflation, {"trend": 0.2, "noise": 0.2}, y, rng=seed
        )
        over = "a plain filter of N=1000"
        row(
            "US inflation",
            str(fit.converged),
            f"{fit.loglik:.2f}",
            seconds,
            over,
            seconds / plain,
        )


def linear_smoothing():
    """smooth_series on dense linear models with 5 sensors, beside statsmodels"""
    table(
        "coordinates", "T", "largest gap in the means", "seconds", "over its 1000 paths"
    )
    rng = np.random.default_rng(1)
    for d, T in (13, 200), (13, 2000), (100, 200):
        F, G = 0.9 * rng.normal(size=(d, d)) / d**0.5, rng.normal(size=(5, d))
        Q, y = np.cov(rng.normal(size=(d, 3 * d))), rng.normal(size=(T, 5))
        model = kalman.MVLinearGauss(F, G, Q, np.eye(5), cov0=np.eye(d))
        matrices = {"transition": F, "design": G, "state_cov": Q, "obs_cov": np.eye(5)}
        peer = SimulationSmoother(5, d, selection=np.eye(d), **matrices)
        peer.bind(y)
        peer.initialize_known(np.zeros(d), np.eye(d))
        job = partial(pb.smooth_series, model, y)
        ours, path = best_times(job, peer.simulation_smoother().simulate, rounds=2)
        gap = np.abs(coordinates(job().means()) - peer.smooth().smoothed_state.T).max()
        row(d, T, gap, ours, ours / (1000 * path))


SECTIONS = (tracking, tracking_peer, collapsed_speed, linear_fits, linear_smoothing)
