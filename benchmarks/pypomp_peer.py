"""Time pypomp's filter, or its mif, on our benchmarks' models, compiled first.

It runs in an environment of its own, since JAX needs NumPy 2. It reads one request as
JSON on standard input, and answers on standard output. It keeps JAX's single precision.
It also hands over the data of published.py, which come with pypomp.
"""

import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from jax.scipy.stats import poisson
from pypomp.random import fast_binomial


def leaving(key, counts, rates, dt):
    """Draw all of a step's binomials in one call."""
    chances = -jnp.expm1(-jnp.array(rates) * dt)
    return fast_binomial(key, jnp.array(counts), chances)


def influenza_step(X_, theta_, key, covars, t, dt):
    s, i, bed = X_["s"], X_["i"], X_["bed"]
    rates = [theta_["beta"] / 763 * i, theta_["to_bed"], theta_["recovery"]]
    infected, confined, well = leaving(key, [s, i, bed], rates, dt)
    return {
        "s": s - infected,
        "i": i + infected - confined,
        "bed": bed + confined - well,
    }


def influenza_density(Y_, X_, theta_, covars, t):
    return poisson.logpmf(Y_["y"], 0.98 * X_["bed"] + 1e-6)


def seir_step(X_, theta_, key, covars, t, dt):
    s, e, i, people = X_["s"], X_["e"], X_["i"], theta_["people"]
    beta = theta_["beta"] * (1 + theta_["swing"] * jnp.cos(2 * jnp.pi / 52 * t))
    rates = [
        beta / people * (i + 2),
        theta_["onset"],
        theta_["recovery"],
        theta_["waning"],
    ]
    exposed, ill, well, lost = leaving(key, [s, e, i, people - s - e - i], rates, dt)
    moved = {"s": s - exposed + lost, "e": e + exposed - ill, "i": i + ill - well}
    return {**moved, "cases": X_["cases"] + ill}


def seir_density(Y_, X_, theta_, covars, t):
    return poisson.logpmf(Y_["y"], 0.3 * X_["cases"] + 0.1)


MODELS = {
    "Influenza": (["s", "i", "bed"], influenza_step, influenza_density, None),
    "SEIR": (["s", "e", "i", "cases"], seir_step, seir_density, ["cases"]),
}


def on_log_scale(names):
    def by(func):
        return lambda theta: {k: func(v) if k in names else v for k, v in theta.items()}

    return pypomp.ParTrans(by(jnp.log), by(jnp.exp))


def build(request):
    names, step, density, counters = MODELS[request["model"]]

    def start(theta_, key, covars, t0):
        return dict(zip(names, map(float, request["start"])))

    y = request["y"]
    return pypomp.Pomp(
        ys=pd.DataFrame({"y": y}, index=[t + 1.0 for t in range(len(y))]),
        theta=pypomp.PompParameters(request["theta"]),
        statenames=names,
        t0=0.0,
        rinit=start,
        rproc=step,
        dmeas=density,
        nstep=request["nsteps"],
        accumvars=counters,
        par_trans=on_log_scale(request.get("free", [])),
    )


def london():
    """Return the model of He, Ionides and King, with its exponent and its deaths."""
    measles = pypomp.models.UKMeasles
    theta = {**measles.AK_mles()["London"].to_dict(), "alpha": 0.976, "mu": 0.02}
    return measles.pomp("London", pypomp.PompParameters(theta), model="001", clean=True)


# For each: the model, our name for its observations, and ours for its inputs.
PUBLISHED = {
    "measles": (london, "cases", {"population": "pop", "births": "birthrate"}),
    "cholera": (
        pypomp.models.dhaka,
        "deaths",
        {"population": "pop", "growth": "dpopdt"},
    ),
    "heston": (pypomp.models.spx, "returns", {}),
}


def data(name):
    """Return the observations and the inputs at their times, from the first state's."""
    make, observed, inputs = PUBLISHED[name]
    model = make()
    times, known = np.append(model.t0, model.ys.index), model.covars
    columns = {k: np.interp(times, known.index, known[v]) for k, v in inputs.items()}
    columns |= {"year": times, observed: np.append(np.nan, model.ys)}
    return {key: column.tolist() for key, column in columns.items()}


def measure(model, N, runs):
    """Return the least time of a run, and the estimates. The first run compiles."""
    seconds, logliks = [], []
    for run in range(runs + 1):
        start = time.perf_counter()
        model.pfilter(J=N, key=jax.random.key(run))
        logliks.append(float(model.results_history[-1].logLiks.values.item()))
        seconds.append(time.perf_counter() - start)
    return {"seconds": min(seconds), "logliks": logliks}


def iterate(request, runs):
    """Do the same for iterated filtering, with J=2000 and M=100."""
    free, model = request["free"], build(request)
    sizes = {name: 0.02 * (name in free) for name in request["theta"]}
    steps, seconds, ends = pypomp.RWSigma(sizes).geometric_cooling(0.5), [], []
    for run in range(runs + 1):
        theta, start = pypomp.PompParameters(request["theta"]), time.perf_counter()
        model.mif(J=2000, M=100, rw_sd=steps, key=jax.random.key(run), theta=theta)
        end = model.traces().iloc[-1]
        seconds.append(time.perf_counter() - start)
        ends.append([float(end[name]) for name in free])
    return {"seconds": min(seconds), "estimates": ends}


def search(request):
    """Fit a published model from each start, for about so many seconds."""
    model, starts = PUBLISHED[request["fit"]][0](), request["starts"]
    usual = {k: float(v) for k, v in model.theta.params(as_list=True)[0].items()}
    sizes = {name: request["step"] * (name in starts[0]) for name in usual}

    def run(start, M, seed):
        theta, key = pypomp.PompParameters(usual | start), jax.random.key(seed)
        shared = {"J": request["J"], "M": M, "key": key, "theta": theta}
        began = time.perf_counter()
        if request["method"] == "mif":
            # The steps halve in 50 rounds, and fall to a tenth in any case.
            cooling = min(0.5, 0.1 ** (50 / M))
            model.mif(rw_sd=pypomp.RWSigma(sizes).geometric_cooling(cooling), **shared)
        else:
            model.train(eta=pypomp.LearningRate(sizes).cosine_decay(0.1, M), **shared)
        end = model.traces().iloc[-1]
        return {name: float(end[name]) for name in start}, time.perf_counter() - began

    # Each number of rounds is compiled anew, and a call has a fixed cost.
    few, more = (min(run(starts[0], M, k)[1] for k in range(2)) for M in (2, 10))
    M = max(2 + round(8 * (request["seconds"] - few) / (more - few)), 2)
    ends, seconds = zip(*(run(start, M, k) for k, start in enumerate(starts)))
    return {"estimates": ends, "seconds": seconds, "rounds": M}


if __name__ == "__main__":
    request = json.load(sys.stdin)
    if "data" in request:
        print(json.dumps(data(request["data"])))
    elif "fit" in request:
        print(json.dumps(search(request)))
    elif "published" in request:
        model = PUBLISHED[request["published"]][0]()
        print(json.dumps([measure(model, N, runs) for N, runs in request["sizes"]]))
    elif "free" in request:
        print(json.dumps(iterate(request, runs=2)))
    else:
        model = build(request)
        print(json.dumps([measure(model, N, runs) for N, runs in request["sizes"]]))
