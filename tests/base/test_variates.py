import numpy as np
import pytest
from scipy import special, stats

from particles_backward.base import narrow, variates

CHANCES = [0.0, 1e-6, 0.01, 0.1, 0.2, 0.3, 0.4, 0.5]  # zero stands for Poisson


def law_of(mean, p):
    size = max(round(mean / p), 1) if p else mean
    return size, stats.binom(size, p) if p else stats.poisson(size)


def steps(law, reach):
    """Return counts k, and the normal z at which the quantile rises to each."""
    spread = reach * (law.std() + 2)
    k = np.unique(np.linspace(law.mean() - spread, law.mean() + spread, 800).round())
    below, above = law.cdf(k - 1), law.sf(k - 1)
    z = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
    return k[np.abs(z) < reach], z[np.abs(z) < reach]


def quantiles(z, size, p):
    out, sizes, chances = (
        np.empty(len(z)),
        np.full(len(z), size, float),
        np.full(len(z), p),
    )
    variates.fill_counts(z, sizes, chances, out, len(z), p == 0)
    return out


@pytest.mark.parametrize("p", [*CHANCES, 0.7, 0.99])
@pytest.mark.parametrize("mean", [0.001, 0.7, 4, 9.9, 10.1, 19, 21, 75, 3000, 1e6])
def test_quantiles_step_exactly_where_those_of_scipy_do(mean, p):
    size, law = law_of(mean, p)
    k, z = steps(law, 30 if mean < 1e6 and p != 1e-6 else 4)
    assert len(k)
    np.testing.assert_array_equal(quantiles(z + 1e-7, size, p), k)
    np.testing.assert_array_equal(quantiles(z - 1e-7, size, p), k - 1)


@pytest.mark.parametrize("p", CHANCES)
def test_the_expansion_errs_by_half_its_bound_at_most(p):
    for variance in np.geomspace(10, 1e4, 25):
        _, law = law_of(variance / (1 - p), p)
        for k, z in zip(*steps(law, 30)):
            value, bound = variates.expansion(z, law.mean(), p)
            assert abs(value - k) < bound / 2


@pytest.mark.parametrize("p", CHANCES)
def test_sums_in_single_precision_err_by_half_their_margin_at_most(p):
    def counts(z, law):
        found, ones = np.empty(len(z)), np.ones(len(z))
        narrow.fill_narrow(z, law.mean() * ones, p * ones, np.inf, found)
        return found

    for variance in np.geomspace(1e-3, 10, 40):
        _, law = law_of(variance / (1 - p), p)
        k = np.arange(60)
        k = k[law.sf(k) > 3 * narrow.MARGIN]
        for side in -1, 1:
            near, clear = (law.cdf(k) + side * by * narrow.MARGIN for by in (0.5, 1.5))
            assert (counts(special.ndtri(near[near > 0]), law) == narrow.UNSURE).all()
            found = counts(special.ndtri(clear[clear > 0]), law)
            sure = found != narrow.UNSURE
            assert (found == law.ppf(clear[clear > 0]))[sure].all()
    assert sure.mean() > 0.7


@pytest.mark.parametrize("shape", [0.01, 0.4, 0.999])
def test_the_factor_of_a_small_gamma_shape_is_a_power_of_a_uniform(shape):
    def draws(z):
        out = np.empty(len(z))
        variates.fill_gamma(np.uint64(7), 0, z, np.full(len(z), shape), out, len(z))
        return out

    z = np.linspace(-7, 7, 300)
    factors = draws(z) / draws(np.full(300, 40.0))
    np.testing.assert_allclose(factors, special.ndtr(z) ** (1 / shape), 1e-9, 1e-300)


def test_laws_with_one_value():
    z = np.array([-50.0, -3.0, 0.0, 3.0, 50.0])
    for size, p, value in (0, 0.0, 0), (0, 0.3, 0), (7, 1.0, 7), (7, 1e-320, 0):
        np.testing.assert_array_equal(quantiles(z, size, p), value)
    assert quantiles(z, 1, 0.5).tolist() == [0, 0, 0, 1, 1]


def test_vast_counts_are_quick_and_normal():
    z = np.random.normal(size=1000)
    np.testing.assert_allclose(quantiles(z, 1e15, 0.0), 1e15 + 1e15**0.5 * z, 0, 4)
