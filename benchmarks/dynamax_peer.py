"""dynamax's filters for a switching model. It reads a request and answers in JSON."""

import json
import sys
import time

import jax
import jax.numpy as jnp
from dynamax.slds import inference

jax.config.update("jax_enable_x64", True)
given = {key: jnp.array(value) for key, value in json.load(sys.stdin).items()}
chain = inference.DiscreteParamsSLDS(given["first"], given["moves"], given["moves"])
linear = inference.LGParamsSLDS(
    *(jnp.zeros(4), 400 * jnp.eye(4), given["F"], given["Q"], None, None),
    *(jnp.eye(4)[:2], jnp.eye(2), None, None),
)
params, answers = inference.ParamsSLDS(chain, linear).initialize(2, 4, 2), []
for method in inference.rbpfilter, inference.rbpfilter_optimal:
    for N in 20, 100:

        @jax.jit
        def means(key, method=method, N=N):
            out = method(N, params, given["y"], key)
            return jnp.einsum("tn,tnd->td", out["weights"], out["means"])

        means(jax.random.key(0)).block_until_ready()  # it compiles
        start = time.perf_counter()
        runs = [means(jax.random.key(seed)).tolist() for seed in range(5)]
        answers.append((method.__name__, N, (time.perf_counter() - start) / 5, runs))
json.dump(answers, sys.stdout)
