"""Particle MCMC beside that of particles, on StochVol with the GBP/USD returns."""

import time
from functools import partial

import numpy as np
from particles import datasets, mcmc
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from particles_backward.base.warning import held_warnings
from particles_backward.results.convergence import effective_size

from . import hard, narrow
from .models import GumbelWalk, problem
from .tools import best_times, row, table

Y = datasets.GBP_vs_USD_9798().data
LAWS = {
    "mu": dists.Normal(scale=2.0),
    "rho": dists.Beta(9.0, 1.0),
    "sigma": dists.Gamma(2.0, 2.0),
}
PRIOR = dists.StructDist(LAWS)


def least_ess(theta):
    return min(effective_size(np.atleast_2d(theta[name])) for name in LAWS)


class Counting(mcmc.PMMH):
    """It counts its filters, since a proposal outside the prior needs none."""

    filters = 0

    def alg_instance(self, theta):
        self.filters += 1
        return super().alg_instance(theta)


def stock_chain(N, niter, **classes):
    start = np.array([(-1.7, 0.65, 0.45)], PRIOR.dtype)  # in the posterior, as a gift
    options = {"Nx": N, "niter": niter, "theta0": start, **classes}
    chain = Counting(ssm_cls=ssms.StochVol, prior=PRIOR, data=Y, **options)
    chain.run()
    return chain


def posterior():
    """effective draws a second of the slowest parameter, one chain, warm-up included

    A chain of particles would take half an hour. So its time is that of one filter, for
    each filter of a long chain with ours, which has the same law and gives its mixing.
    """
    np.random.seed(1)
    table("sampler", "N", "draws", "effective", "seconds", "effective a second")
    rates, niter = [], 3000
    for N in 100, 200, 400, 800, 1600:
        quick = stock_chain(N, niter, fk_cls=pb.Bootstrap, smc_cls=pb.SMC)
        ess = least_ess(quick.chain.theta[niter // 10 :])
        seconds = quick.filters * best_times(partial(stock_chain, N, 1), rounds=4)[0]
        rates.append(ess / seconds)
        row("particles PMMH", N, niter, ess, seconds, rates[-1])
        row(
            "the same, with pb.SMC", N, niter, ess, quick.cpu_time, ess / quick.cpu_time
        )
    for seed in range(5):
        start = time.perf_counter()
        post = pb.sample_posterior(ssms.StochVol, PRIOR, Y, chains=1, rng=seed)
        seconds, ess = time.perf_counter() - start, least_ess(post.theta)
        name = f"sample_posterior: {ess / seconds / max(rates):.0f} times the best"
        row(name, post.N[0], 1000, ess, seconds, ess / seconds)


def repeat(job, times):
    for _ in range(times):
        job()


def gibbs():
    """a sweep of particle Gibbs with its backward step, N=50: microseconds a step"""
    table("model", "T", "ours", "particles", "ratio", "ratio, ten sweeps in a row")
    theta = np.array([(-1.0, 0.9, 0.3)], PRIOR.dtype)[0]
    cases = [(ssms.StochVol, Y[:T]) for T in (100, 200, 400, 750)]
    for kind, y in *cases, (GumbelWalk, problem("opaque", 200)[1]):
        jobs = []
        for base in pb.ParticleGibbs, mcmc.ParticleGibbs:
            sampler = base(ssm_cls=kind, prior=PRIOR, data=y, Nx=50, backward_step=True)
            jobs.append(
                partial(
                    sampler.update_states, theta, sampler.update_states(theta, None)
                )
            )
        ours, theirs = best_times(*jobs, rounds=15, budget=3.0)
        # A lone sweep after the peer's finds the processor's caches cold.
        tens = best_times(*(partial(repeat, job, 10) for job in jobs), budget=3.0)
        row(
            kind.__name__,
            len(y),
            1e6 * ours / len(y),
            1e6 * theirs / len(y),
            theirs / ours,
            tens[1] / tens[0],
        )


def width_of(problem, seed):
    """Return the draws' sd over the true one, and the codes of any warnings."""
    with held_warnings() as held:
        try:
            post = pb.sample_posterior(*problem[:3], chains=2, n_jobs=1, rng=seed)
        except RuntimeError as refusal:
            return problem.width(refusal.result), {"refused"}
    return problem.width(post), {warning.code for warning in held}


def widths():
    """the sd of a log scale over the true one: two chains of 1000, and 20 seeds"""
    table(
        *("posterior", "median", "least", "refused", "told to draw more"),
        "others over 15% too narrow",
    )
    for family in narrow.FAMILIES:
        problem = hard.case(family, seed=0)
        ratios, codes = zip(*[width_of(problem, seed) for seed in range(20)])
        row(
            *(family.__name__, np.median(ratios), min(ratios)),
            sum("refused" in each for each in codes),
            sum(bool({"unmixed chains", "uncertain width"} & each) for each in codes),
            sum(
                ratio < 0.85 and "refused" not in each
                for ratio, each in zip(ratios, codes)
            ),
        )


SECTIONS = (posterior, gibbs, widths)
