"""Running filters, and comparing Monte Carlo output with exact answers."""

import os
import warnings
from types import SimpleNamespace

import numpy as np
import particles
import pytest
from particles import resampling, smoothing
from particles import state_space_models as ssms
from scipy import stats

import particles_backward as pb
from particles_backward.base.sampling import global_stream

# Each test starts from this seed.
SEED = int(os.environ.get("SEED") or 1)

EXACT_SAMPLERS = [pb.ffbs_direct, pb.ffbs_reject, pb.ffbs_hybrid, pb.ffbs_indexed]
SAMPLERS = [pb.ffbs_genealogy, pb.ffbs_mcmc, *EXACT_SAMPLERS]
COLLECTORS = [
    *(pb.Genealogy, pb.IMHP, pb.ForwardAdditive),
    *(pb.ParisReject, pb.ParisHybrid, pb.ParisIndexed),
]

# For filters that are tiny or extreme on purpose.
poor_on_purpose = pytest.mark.filterwarnings(
    "ignore::particles_backward.SmoothingWarning"
)


def state(t, xp, x):
    return x


def product(t, xp, x):
    return x * xp if t else np.zeros(x.shape)


def run(fk, N=300, smc=particles.SMC, **options):
    pf = smc(fk=fk, N=N, **{"store_history": True, **options})
    pf.run()
    return pf


def bootstrap(model, y, N=300, **options):
    return run(ssms.Bootstrap(ssm=model, data=y), N, **options)


def simulate(model, T, seed=None):
    if seed is not None:
        with global_stream(seed):
            np.random.seed(seed)
            return simulate(model, T)
    return np.concatenate(model.simulate(T)[1])


def one_step(model, Xp, lw, x, A, lw_now=None):
    """Return a history of two times that holds just these particles."""
    hist = smoothing.ParticleHistory(ssms.Bootstrap(ssm=model, data=[0.0, 0.0]), False)
    lw_now = np.zeros(len(x)) if lw_now is None else lw_now
    for X, ancestors, logs in (Xp, None, lw), (x, A, lw_now):
        wgts = resampling.Weights(lw=np.array(logs, dtype=float))
        hist.save(SimpleNamespace(X=X, A=ancestors, wgts=wgts))
    return hist


def pair_counts(paths, N):
    """Count how often each particle at t=1 took each ancestor."""
    before, after = paths.indices[:2].astype(int)
    return np.bincount(after * N + before, minlength=N * N).reshape(N, N)


def assert_law(counts, probabilities):
    """Chi-square test, with rare outcomes pooled and impossible ones forbidden."""
    counts, p = np.ravel(counts), np.ravel(probabilities) / np.sum(probabilities)
    assert not counts[p == 0].any()
    expected = p * counts.sum()
    rare = expected < 10
    assert counts[rare].sum() <= stats.poisson.isf(1e-5, expected[rare].sum() + 1e-9)
    if np.count_nonzero(~rare) > 1:
        seen, due = counts[~rare], expected[~rare]
        assert stats.chi2.sf(((seen - due) ** 2 / due).sum(), len(due)) > 1e-5


def assert_agrees(estimates, exact, within):
    """The mean of independent runs is `exact`, to five standard errors.

    The standard errors must be small enough to expose an error of `within`.
    """
    estimates = np.asarray(estimates)
    exact = np.reshape(exact, estimates.shape[1:])
    stderr = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    assert np.all(np.abs(estimates.mean(axis=0) - exact) <= 5 * stderr + 1e-12)
    assert np.all(5 * stderr < within)


def moments(paths):
    """Return the means, mean squares and lag-one products, end to end."""
    x = np.asarray(paths, dtype=float).reshape(len(paths), len(paths[0]), -1)
    return np.concatenate([a.mean(axis=1) for a in (x, x**2, x[1:] * x[:-1])])


def exact_moments(mean, cov):
    times, lagged = np.einsum("titi->ti", cov), np.einsum("titi->ti", cov[1:, :, :-1])
    return np.concatenate([mean, times + mean**2, lagged + mean[1:] * mean[:-1]])


def moment_terms(t, xp, x):
    return np.stack([x, x**2, product(t, xp, x)], axis=1)


def exact_sums(mean, cov):
    """Return what smoothing `moment_terms` should give at the last time."""
    parts = np.split(exact_moments(mean, cov), [len(mean), 2 * len(mean)])
    return np.array([part.sum(axis=0) for part in parts])


def assert_smooths(make_filter, posterior, sampler, collector, runs=24):
    """Both modes agree with a Gaussian posterior."""
    offline, online = [], []
    for _ in range(runs):
        pf = make_filter(collect=[collector(add_func=moment_terms, name="sums")])
        offline.append(moments(sampler(pf)))
        online.append(pf.summaries.sums[-1])
    mean, cov = posterior[:2]
    exact, sums = exact_moments(mean, cov), exact_sums(mean, cov)
    assert_agrees(
        offline, exact, within=0.15 * (1 + np.abs(exact)).reshape(exact.shape)
    )
    assert_agrees(online, sums, within=0.15 * (2 + np.abs(sums).max()))


def warned(job):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job()
    ours = [w for w in caught if w.category is pb.SmoothingWarning]
    assert all("particles_backward" not in w.filename.split("/")[-2:] for w in ours)
    return [str(w.message) for w in ours]


def assert_invariant(sweep, model, y, runs):
    """Start from exact draws. Sweeps must keep their law, and yet move them."""
    mean, cov, _ = model.posterior(y)
    root = np.linalg.cholesky(cov[:, 0, :, 0])
    before = np.random.randn(runs, len(y))
    after = np.array([sweep(list(mean[:, 0] + root @ z)) for z in before])
    after = np.linalg.solve(root, (after - mean[:, 0]).T).T
    assert np.mean(np.abs(after - before) > 1e-9) > 0.1
    # With a reversible sweep, the change in any statistic has mean zero.
    for change in after - before, after**2 - before**2:
        change = np.column_stack([change, change.sum(axis=1)])
        assert np.abs(stats.ttest_1samp(change, 0).statistic).max() < 4
