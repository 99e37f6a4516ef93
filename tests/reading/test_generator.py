"""The `rng` of a simulator: its laws, its shapes and its errors."""

import numpy as np
import pytest
from scipy import stats

from particles_backward.reading.calls.noises import Given
from particles_backward.reading.laws.generator import Generator
from particles_backward.tracing.noise import Noise

N = 20_000
LAWS = [
    ("standard_normal", (), stats.norm()),
    ("normal", (1.0, 2.0), stats.norm(1, 2)),
    ("lognormal", (0.5, 0.3), stats.lognorm(0.3, scale=np.exp(0.5))),
    ("random", (), stats.uniform()),
    ("uniform", (-1.0, 3.0), stats.uniform(-1, 4)),
    ("exponential", (3.0,), stats.expon(scale=3)),
    *[("gamma", (a, 2.0), stats.gamma(a, scale=2)) for a in (0.05, 1.0, 40.0)],
    *[("beta", (a, b), stats.beta(a, b)) for a, b in ((0.05, 0.5), (3.0, 7.0))],
    *[("poisson", (rate,), stats.poisson(rate)) for rate in (0.3, 50.0)],
    *[("binomial", (n, p), stats.binom(n, p)) for n, p in ((9, 0.8), (10**6, 0.2))],
    ("negative_binomial", (2.5, 0.2), stats.nbinom(2.5, 0.2)),
]


def rng(n=N, noise=None):
    return Generator(noise or Noise(n, 7), np.zeros(n), 0.5)


@pytest.mark.parametrize("given", [False, True], ids=["plain", "from given normals"])
@pytest.mark.parametrize(("name", "arguments", "law"), LAWS)
def test_each_method_has_the_law_of_its_namesake(name, arguments, law, given):
    noise = Given(N, 7, np.random.normal(size=(4, N))) if given else None
    x = getattr(rng(noise=noise), name)(*arguments)
    assert x.shape == (N,)
    assert x.dtype == getattr(np.random.default_rng(), name)(*arguments, size=1).dtype
    levels = law.cdf(x)
    if x.dtype.kind == "i":
        levels -= np.random.rand(N) * law.pmf(x)
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


def test_calls_and_columns_are_independent():
    source = rng()
    draws = np.c_[source.normal(size=(N, 2)), source.normal(), source.random((2, N)).T]
    np.testing.assert_allclose(np.corrcoef(draws.T), np.eye(5), atol=0.03)


def test_arguments_may_differ_by_particle_and_by_column():
    rates = np.arange(N)[:, None] % 2 * np.array([10.0, 1000.0])
    x = rng().poisson(rates)
    assert not x[::2].any()
    np.testing.assert_allclose(x[1::2].mean(axis=0), [10, 1000], rtol=0.02)
    scaled = rng().normal(0.0, [1.0, 5.0], size=(N, 2))
    np.testing.assert_allclose(scaled.std(axis=0), [1, 5], rtol=0.03)


@pytest.mark.parametrize("repeats", [(), (N, 1)])
def test_competing_exits(repeats):
    p = np.array([0.2, 0.0, 0.5, 0.3])
    x = rng().multinomial(40, np.tile(p, repeats or 1))
    assert x.dtype == np.int64 and (x.sum(axis=1) == 40).all()
    np.testing.assert_allclose(x.mean(axis=0), 40 * p, atol=0.08)
    np.testing.assert_allclose(
        np.cov(x.T), 40 * (np.diag(p) - np.outer(p, p)), atol=0.3
    )
    assert (rng(3).multinomial(5, [1.0, 0.0, 0.0]) == [5, 0, 0]).all()


@pytest.mark.parametrize(
    ("name", "arguments", "told"),
    [
        ("binomial", (np.array([3, -2, 1]), 0.5), "count n .* is -2"),
        ("binomial", (2.5, 0.5), "whole number .* is 2.5"),
        ("binomial", (3, np.array([0.5, 1.25, 0.0])), "chance p .* is 1.25"),
        ("poisson", (np.nan,), "rate lam .* is nan"),
        ("normal", (0.0, -1.0), "scale .* is -1"),
        ("multinomial", (3, [0.7, 0.6, 0.0]), "sum of pvals .* is 1.3"),
        ("normal", (0.0, [1.0, 2.0]), "size=x.shape"),
        ("normal", ("a",), "must be numbers"),
    ],
)
def test_a_bad_draw_is_told_with_its_time_and_line(name, arguments, told):
    with pytest.raises(ValueError, match=rf"time 0.5, on line \d+ .*getattr.*{told}"):
        getattr(rng(3), name)(*arguments)


def test_a_missing_method_lists_the_others():
    with pytest.raises(AttributeError, match=r"no zipf.*binomial"):
        rng().zipf(2.0)
