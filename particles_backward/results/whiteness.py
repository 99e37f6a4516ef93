"""Tests that residuals are independent and standard normal.

They come as a list of series, with NaN in gaps. No lag spans two series.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..base.arrays import Array

# Lags in the test of autocorrelation: two years of months, or less in a short series.
_LAGS, _SHARE = 24, 4


class Statistic(NamedTuple):
    """What a test asks, its statistic, and the chance of one so extreme."""

    name: str
    statistic: float
    p_value: float


def autocorrelations(series: list[Array]) -> tuple[Array, Array]:
    """Return those from lag 1, and the standard error of each if there is none."""
    lags = int(np.clip(max(map(len, series)) // _SHARE, 1, _LAGS))
    z = np.concatenate([np.append(each, np.full(lags, np.nan)) for each in series])
    seen = ~np.isnan(z)
    z = np.where(seen, z - z[seen].mean(), 0.0)
    products = np.array([z[k:] @ z[:-k] for k in range(1, lags + 1)])
    pairs = np.array(
        [np.count_nonzero(seen[k:] & seen[:-k]) for k in range(1, lags + 1)]
    )
    with np.errstate(all="ignore"):
        return products / pairs / (z @ z / seen.sum()), 1 / np.sqrt(pairs)


def run_tests(series: list[Array]) -> list[Statistic]:
    """Test their mean, their variance and its change, their shape and their memory."""
    seen = [each[~np.isnan(each)] for each in series]
    z = np.concatenate(seen)
    n = len(z)
    if n < 3:
        return []
    early = np.concatenate([each[: len(each) // 3] for each in seen])
    late = np.concatenate([each[len(each) - len(each) // 3 :] for each in seen])
    with np.errstate(all="ignore"):
        growth = np.divide(late @ late, early @ early)
    r, errors = autocorrelations(series)
    scores = (r / errors)[np.isfinite(r)]
    # Shapiro and Wilk's p-value holds for up to 5000 values.
    shape = stats.shapiro(z) if n <= 5000 else stats.jarque_bera(z)
    return [
        Statistic(
            "mean is 0", z.mean(), _either_side(stats.norm(0, n**-0.5), z.mean())
        ),
        Statistic("variance is 1", z @ z / n, _either_side(stats.chi2(n), z @ z)),
        Statistic(
            "variance is steady",
            growth,
            _either_side(stats.f(len(late), len(early)), growth),
        ),
        Statistic("shape is normal", shape.statistic, shape.pvalue),
        Statistic(
            f"no autocorrelation to lag {len(r)}",
            scores @ scores,
            stats.chi2.sf(scores @ scores, len(scores)),
        ),
    ]


def _either_side(law: stats.rv_continuous, value: float) -> float:
    return float(2 * np.minimum(law.cdf(value), law.sf(value)))
