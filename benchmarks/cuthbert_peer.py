"""Time cuthbert's bootstrap filter and MCMC smoother: jitted, float64, compiled first.

It runs in an environment of its own, since JAX needs NumPy 2. It reads one request as
JSON on standard input, and answers on standard output.
"""

import json
import resource
import sys
import time
from functools import partial

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.smc import backward_sampler, particle_filter
from cuthbertlib.resampling import systematic
from cuthbertlib.smc.smoothing import mcmc, tracing
from jax import random
from jax.scipy.stats import norm, poisson, t

jax.config.update("jax_enable_x64", True)


def gaussian_noise(shape, sd):
    return (
        lambda key: sd * random.normal(key, shape),
        lambda e: norm.logpdf(e, 0, sd).sum(),
    )


def linear(d):
    axis = jnp.arange(d)
    F = (0.4 if d == 2 else 0.3) ** (1.0 + jnp.abs(axis[:, None] - axis))
    return (
        lambda key: random.normal(key, (d,)),
        lambda x, s: F @ x,
        *gaussian_noise((d,), 1.0),
        lambda x, y: norm.logpdf(y, x, 0.5**0.5).sum(),
    )


# Each model is (initial draw, drift, noise draw, noise density, likelihood), and
# matches its namesake in models.py.
MODELS = {
    "linear 2-D": lambda: linear(2),
    "linear 10-D": lambda: linear(10),
    "StochVol": lambda: (
        lambda key: -1.02 + 0.178 / (1 - 0.9702**2) ** 0.5 * random.normal(key),
        lambda x, s: -1.02 + 0.9702 * (x + 1.02),
        *gaussian_noise((), 0.178),
        lambda x, y: norm.logpdf(y, 0, jnp.exp(x / 2)),
    ),
    "ThetaLogistic": lambda: (
        random.normal,
        lambda x, s: x + 0.15 - 0.12 * jnp.exp(0.1 * x),
        *gaussian_noise((), 0.47),
        lambda x, y: norm.logpdf(y, x, 0.39),
    ),
    "DiscreteCox": lambda: (
        lambda key: 0.3 / (1 - 0.95**2) ** 0.5 * random.normal(key),
        lambda x, s: 0.95 * x,
        *gaussian_noise((), 0.3),
        lambda x, y: poisson.logpmf(y, jnp.exp(x)),
    ),
    "inputs": lambda: (
        random.normal,
        lambda x, s: 0.9 * x + jnp.sin(s),
        *gaussian_noise((), 0.5),
        lambda x, y: norm.logpdf(y, x, 1.0),
    ),
    "Student": lambda: (
        random.normal,
        lambda x, s: 0.8 * x,
        lambda key: 0.5 * random.t(key, 5.0),
        lambda e: t.logpdf(e, 5.0, 0, 0.5),
        lambda x, y: norm.logpdf(y, x, 1.0),
    ),
    "opaque": lambda: (
        random.normal,
        lambda x, s: 0.8 * x,
        lambda key: 0.5 * random.gumbel(key),
        lambda e: -e / 0.5 - jnp.exp(-e / 0.5),
        lambda x, y: norm.logpdf(y, x, 1.0),
    ),
}


SIGHTS = {
    "normal": lambda z, y, s: jnp.where(jnp.isnan(y), 0, norm.logpdf(y, z, s)),
    "student": lambda z, y, s: t.logpdf(y, 3.0, z, s),
    "poisson": lambda z, y, s: poisson.logpmf(y, jnp.exp(z)),
    "volatility": lambda z, y, s: norm.logpdf(y, 0, jnp.exp(z / 2)),
    "square": lambda z, y, s: norm.logpdf(y, z**2, s),
    "bearing": lambda z, y, s: norm.logpdf(y, jnp.arctan(z[1] / z[0]), s),
}


def described(F, sd, G, noise, sd0, sight="normal", mean=0.0, shift=0.0, gordon=False):
    """Return a model of hard.py. With deterministic parts, its noise has no density."""
    F, sd, G, sd0, mean = map(jnp.array, (F, sd, G, sd0, mean))

    def drift(x, s):
        bend = 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * (s - 1)) if gordon else 0
        return F @ x + shift + bend

    draw, density = gaussian_noise(sd.shape, sd)
    return (
        lambda key: mean + sd0 * random.normal(key, sd.shape),
        *(drift, draw, density if sd.all() else None),
        lambda x, y: SIGHTS[sight](G @ x, y, noise).sum(),
    )


def build(model, y, N):
    parts = MODELS[model]() if isinstance(model, str) else described(**model)
    initial, drift, noise, log_noise, log_likelihood = parts
    inputs = (jnp.arange(len(y)), y)
    # cuthbert observes nothing at its first time, so our X_0 is its first move.
    forward = particle_filter.build_filter(
        initial,
        lambda key, xp, u: jax.lax.cond(
            u[0] == 0, lambda: xp, lambda: drift(xp, u[0]) + noise(key)
        ),
        lambda xp, x, u: log_likelihood(x, u[1]),
        N,
        systematic.resampling,
    )
    backward = backward_sampler.build_smoother(
        lambda xp, x, u: log_noise(x - drift(xp, u[0])) if log_noise else 0.0,
        partial(mcmc.simulate, n_steps=1) if log_noise else tracing.simulate,
        systematic.resampling,
        N,
    )

    @jax.jit
    def run_filter(key):
        first, rest = random.split(key)
        return cuthbert.filter(
            forward, inputs, forward.init_prepare(key=first), key=rest
        )

    @jax.jit
    def run_smoother(states, key):
        return cuthbert.smoother(backward, states, key=key).particles

    return run_filter, run_smoother


def time_runs(model, y, N, count):
    run_filter, run_smoother = build(model, jnp.array(y), N)
    runs = []
    for seed in range(count + 1):
        keys = jax.block_until_ready(tuple(random.split(random.key(seed))))
        start = time.perf_counter()
        states = jax.block_until_ready(run_filter(keys[0]))
        middle = time.perf_counter()
        paths = jax.block_until_ready(run_smoother(states, keys[1]))
        end = time.perf_counter()
        means = paths[1:].mean(axis=1).tolist()
        runs.append({"filter": middle - start, "smooth": end - middle, "means": means})
        del states, paths
    return runs


def main():
    """With `seconds` in the request, scale N so that a run takes that long."""
    request = json.load(sys.stdin)
    model, y, N = request["model"], request["y"], request["N"]
    if request.get("seconds"):
        took = min(r["filter"] + r["smooth"] for r in time_runs(model, y, N, 2))
        N = max(20, int(N * request["seconds"] / took))
    runs = time_runs(model, y, N, request["runs"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    json.dump({"first": runs[0], "runs": runs[1:], "peak": peak, "N": N}, sys.stdout)


if __name__ == "__main__":
    main()
