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
from cuthbertlib.smc.smoothing import mcmc
from jax import random
from jax.scipy.stats import norm, t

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
        lambda x: F @ x,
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
        lambda x: -1.02 + 0.9702 * (x + 1.02),
        *gaussian_noise((), 0.178),
        lambda x, y: norm.logpdf(y, 0, jnp.exp(x / 2)),
    ),
    "ThetaLogistic": lambda: (
        random.normal,
        lambda x: x + 0.15 - 0.12 * jnp.exp(0.1 * x),
        *gaussian_noise((), 0.47),
        lambda x, y: norm.logpdf(y, x, 0.39),
    ),
    "Student": lambda: (
        random.normal,
        lambda x: 0.8 * x,
        lambda key: 0.5 * random.t(key, 5.0),
        lambda e: t.logpdf(e, 5.0, 0, 0.5),
        lambda x, y: norm.logpdf(y, x, 1.0),
    ),
    "generic": lambda: (
        random.normal,
        lambda x: 0.8 * x,
        lambda key: 0.5 * random.gumbel(key),
        lambda e: -e / 0.5 - jnp.exp(-e / 0.5),
        lambda x, y: norm.logpdf(y, x, 1.0),
    ),
}


def build(name, y, N):
    initial, drift, noise, log_noise, log_likelihood = MODELS[name]()
    inputs = (jnp.arange(len(y)), y)
    # cuthbert observes nothing at its first time, so our X_0 is its first move.
    forward = particle_filter.build_filter(
        initial,
        lambda key, xp, u: jax.lax.cond(
            u[0] == 0, lambda: xp, lambda: drift(xp) + noise(key)
        ),
        lambda xp, x, u: log_likelihood(x, u[1]),
        N,
        systematic.resampling,
    )
    backward = backward_sampler.build_smoother(
        lambda xp, x, u: log_noise(x - drift(xp)),
        partial(mcmc.simulate, n_steps=1),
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


def main():
    request = json.load(sys.stdin)
    run_filter, run_smoother = build(
        request["model"], jnp.array(request["y"]), request["N"]
    )
    runs = []
    for seed in range(request["runs"] + 1):
        keys = jax.block_until_ready(tuple(random.split(random.key(seed))))
        start = time.perf_counter()
        states = jax.block_until_ready(run_filter(keys[0]))
        middle = time.perf_counter()
        paths = jax.block_until_ready(run_smoother(states, keys[1]))
        end = time.perf_counter()
        means = paths[1:].mean(axis=1).tolist()
        runs.append({"filter": middle - start, "smooth": end - middle, "means": means})
        del states, paths
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    json.dump({"first": runs[0], "runs": runs[1:], "peak": peak}, sys.stdout)


if __name__ == "__main__":
    main()
