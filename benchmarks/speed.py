"""Speed and error beside particles 0.4 and cuthbert. Times are ns a particle and step.

cuthbert runs under the interpreter in CUTHBERT_PYTHON, and is left out without it.
"""

import json
import os
import subprocess
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from particles import collectors, kalman
from particles import state_space_models as ssms

import particles_backward as pb

from . import by_hand
from .models import MODELS, exact_means, problem
from .tools import best_times, row, run, table

SIZES = (10**3, 10**4, 10**5)


def cuthbert(name, y, N, runs=3, seconds=None):
    """Return the answer of cuthbert_peer.py, or None if there is no interpreter."""
    if not (python := os.environ.get("CUTHBERT_PYTHON")):
        return None
    request = json.dumps(
        {"model": name, "y": y.tolist(), "N": N, "runs": runs, "seconds": seconds}
    )
    script = Path(__file__).with_name("cuthbert_peer.py")
    return json.loads(subprocess.check_output([python, script], input=request.encode()))


def stock_pipeline(model, y, N):
    pf = run(ssms.Bootstrap(ssm=model, data=y), N, store_history=True)
    return pf.hist.backward_sampling_mcmc(N)


def our_pipeline(model, y, N, smoother=pb.ffbs_mcmc):
    return smoother(run(pb.Bootstrap(ssm=model, data=y), N, pb.SMC, store_history=True))


def pipeline():
    """filter and MCMC smoother, T=300 (30 at N=100,000), beside the faster peer"""
    table("model", "N", "ours", "particles", "cuthbert", "ratio")
    ratios = {}
    for name in *by_hand.MODELS, "inputs":
        for N in (100, *SIZES) if name in by_hand.MODELS else (100,):
            model, y = problem(name, T=300 if N < 10**5 else 30)
            jobs = (partial(job, model, y, N) for job in (our_pipeline, stock_pipeline))
            ours, stock = best_times(*jobs, rounds=30, budget=2.0)
            answer = cuthbert(name, y, N, runs=3 if N < 10**4 else 1)
            other = (
                min(r["filter"] + r["smooth"] for r in answer["runs"])
                if answer
                else np.inf
            )
            ratios.setdefault(name, {})[N] = ratio = min(stock, other) / ours
            shown = [1e9 * t / (N * len(y)) for t in (ours, stock, other)]
            row(name, N, *shown, ratio)
    draw_ratios(ratios)


def floor():
    """the same job, T=300, beside loops that are written for the one model"""
    table("model", "N", "ours", "by hand", "ratio")
    for name in by_hand.MODELS:
        own_loops, (model, y) = by_hand.build(name), problem(name, T=300)
        for N in 100, 1000, 10_000:
            jobs = (partial(job, model, y, N) for job in (our_pipeline, own_loops))
            ours, hand = best_times(*jobs, rounds=100, budget=1.5)
            row(name, N, *(1e9 * t / (N * len(y)) for t in (ours, hand)), ours / hand)


def backward():
    """the backward pass at N=1000 and T=300, each after its own filter"""
    table("model", "smoother", "ours", "particles", "ratio")
    pairs = {"mcmc": pb.ffbs_mcmc, "reject": pb.ffbs_hybrid}
    for name in by_hand.MODELS:
        model, y = problem(name, T=300)
        if name != "linear 2-D":  # particles must be told the bound
            model = with_bound(
                model, -np.log(by_hand.MODELS[name][1] * (2 * np.pi) ** 0.5)
            )
        ours = run(pb.Bootstrap(model, y), 1000, pb.SMC, store_history=True)
        stock = run(ssms.Bootstrap(model, y), 1000, store_history=True).hist
        for kind, smoother in pairs.items():
            theirs = partial(getattr(stock, f"backward_sampling_{kind}"), 1000)
            times = best_times(partial(smoother, ours), theirs, rounds=30, budget=1.5)
            row(name, kind, *(1e6 * t / len(y) for t in times), times[1] / times[0])


def with_bound(model, bound):
    members = {"upper_bound_log_pt": lambda self, t: bound}
    return type("Bounded", (type(model),), members)(**vars(model))


def draw_ratios(ratios):
    _, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
    for name, found in ratios.items():
        ax.loglog(list(found), list(found.values()), "o-", label=name)
    ax.set(
        xlabel="particles, N", ylabel="times as fast as the faster peer", ylim=(1, 60)
    )
    ax.set_yticks([1, 2, 5, 10, 20, 50], map(str, [1, 2, 5, 10, 20, 50]))
    ax.set_title("Filter and smoother, beside particles and cuthbert")
    ax.legend()
    plt.savefig(Path(__file__).parents[1] / "docs/figures/speed.png", dpi=100)


def mcmc():
    """the MCMC smoother alone, after a filter of particles"""
    table("model", "smoother", "N", "ours", "particles", "ratio")
    for name in "opaque", "linear 10-D", "Student":
        for N in (100, *SIZES):
            T = 300 if N < 10**4 else 30
            compare(name, "ffbs_mcmc", N, T, pb.ffbs_mcmc, "backward_sampling_mcmc")


def compare(name, label, N, T, ours, stock):
    """Time a pair of offline functions, or of collectors without their filter."""
    model, y = problem(name, T)
    fk = ssms.Bootstrap(ssm=model, data=y)
    if isinstance(ours, collectors.Collector):
        # The filter is replayed, so that both sides smooth the same particles.
        jobs = [
            partial(replay, run(fk, N, store_history=True), c) for c in (ours, stock)
        ]
    else:
        pf = run(fk, N, store_history=True)
        jobs = [partial(ours, pf), partial(getattr(pf.hist, stock), N)]
    times = [1e9 * t / (N * (T - 1)) for t in best_times(*jobs, budget=4.0)]
    row(name, label, N, *times, times[1] / times[0])


def replay(pf, template):
    collector = template()
    for t, state in enumerate(zip(pf.hist.X, pf.hist.A, pf.hist.wgts)):
        pf.t, (pf.X, pf.A, pf.wgts) = t, state
        collector.collect(pf)


def exact():
    """rejection and O(N^2) smoothers beside their counterparts in particles"""
    table("model", "smoother", "N", "ours", "particles", "ratio")
    linear = "linear 2-D"
    reject = "backward_sampling_reject"
    direct = "backward_sampling_ON2"
    for N in SIZES:
        T = min(100, 3 * 10**6 // N)
        compare(linear, "ffbs_hybrid", N, T, pb.ffbs_hybrid, reject)
    for N, T in (10**3, 8), (10**4, 3):
        compare(linear, "ParisHybrid", N, T, pb.ParisHybrid(), collectors.Paris())
    compare(linear, "ffbs_direct", 1000, 20, pb.ffbs_direct, direct)
    compare("Student", "ffbs_direct", 1000, 20, pb.ffbs_direct, direct)
    on2 = collectors.Online_smooth_ON2()
    compare(linear, "ForwardAdditive", 1000, 20, pb.ForwardAdditive(), on2)


def opaque():
    """the opaque route, on a model with a distribution class of its own"""
    table("model", "smoother", "N", "ours", "particles", "ratio")
    for N in (100, *SIZES):
        reject = "backward_sampling_reject"
        compare("opaque", "ffbs_hybrid", N, 10 + 10**4 // N, pb.ffbs_hybrid, reject)
    compare("opaque", "ParisHybrid", 1000, 5, pb.ParisHybrid(), collectors.Paris())
    for N, T in (100, 50), (10**3, 10), (10**4, 2):
        compare("opaque", "ffbs_direct", N, T, pb.ffbs_direct, "backward_sampling_ON2")
        on2 = collectors.Online_smooth_ON2()
        compare("opaque", "ForwardAdditive", N, T, pb.ForwardAdditive(), on2)


def cost():
    """evaluations a particle and step on the paper's model, N=1000, T=1000"""
    model, y = problem("linear 2-D", 1000)
    kinds = (pb.IMHP(), pb.ParisIndexed(), pb.ParisHybrid())
    summaries = run(pb.Bootstrap(ssm=model, data=y), 1000, collect=kinds).summaries
    table("collector", "evaluations")
    for kind in kinds:
        report = getattr(summaries, kind.summary_name).diagnostics
        row(type(kind).__name__, report.evaluations[1:].mean())


def indexed():
    """the indexed kernel beside one MCMC step"""
    table("model", "N", "evaluations a draw", "ffbs_indexed", "ffbs_mcmc", "ratio")
    for name in "StochVol", "ThetaLogistic", "linear 2-D":
        for N in (*SIZES, 10**6):
            model, y = problem(name, T=int(np.clip(3 * 10**6 // N, 8, 100)))
            pf = run(pb.Bootstrap(ssm=model, data=y), N, store_history=True)
            times = best_times(partial(pb.ffbs_indexed, pf), partial(pb.ffbs_mcmc, pf))
            evaluations = pb.ffbs_indexed(pf).diagnostics.evaluations[1:].mean()
            shown = [1e9 * t / (N * len(y)) for t in times]
            row(name, N, evaluations, *shown, times[0] / times[1])


def affordable(job, seconds):
    """Find the N at which `job` takes the given time."""
    N = 2000
    for _ in range(4):
        N = max(50, int(N * seconds / job(N)))
    return N


def error_at(pipeline, model, y, seconds, runs=20):
    """Return N and the error of the smoothed means, for runs of the given length."""
    N = affordable(
        lambda N: best_times(partial(pipeline, model, y, N), rounds=2)[0], seconds
    )
    return N, rms(
        [np.mean(pipeline(model, y, N), axis=1) for _ in range(runs)], model, y
    )


def rms(means, model, y):
    truth = exact_means(model, y)
    return np.sqrt(np.mean((np.reshape(means, (-1, *truth.shape)) - truth) ** 2))


def error():
    """root mean square error of the smoothed means after 0.15 s, T=100, 20 runs"""
    table("model", "ours: N", "error", "particles: N", "error", "cuthbert: N", "error")
    for name in MODELS:
        model, y = problem(name, 100)
        cells = [*error_at(partial(our_pipeline, smoother=pb.smooth), model, y, 0.15)]
        cells += error_at(stock_pipeline, model, y, 0.15)
        if answer := cuthbert(name, y, 1500, 20, seconds=0.15):
            cells += answer["N"], rms([r["means"] for r in answer["runs"]], model, y)
        row(name, *cells)


def narrow():
    """error after 0.1 s as transitions narrow: one MCMC step against exact draws"""
    table("dimension", "noise", "move rate", "mcmc: N", "error", "indexed: N", "error")
    for d, noises in (1, (1, 0.1, 0.01, 0.001)), (2, (1, 0.2, 0.05, 0.01)):
        for noise in noises:
            eye = np.eye(d)
            model = kalman.MVLinearGauss(covX=noise**2 * eye, covY=eye, cov0=eye)
            np.random.seed(1)
            y = np.concatenate(model.simulate(200)[1])
            cells = [our_pipeline(model, y, 2000).diagnostics.move_rate[1:].mean()]
            for smoother in pb.ffbs_mcmc, pb.ffbs_indexed:
                cells += error_at(
                    partial(our_pipeline, smoother=smoother), model, y, 0.1, 40
                )
            row(d, noise, *cells)


SECTIONS = (
    pipeline,
    floor,
    backward,
    mcmc,
    exact,
    opaque,
    cost,
    indexed,
    error,
    narrow,
)
