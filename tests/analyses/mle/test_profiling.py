import numpy as np
import pytest
from scipy import stats

from particles_backward.analyses.mle.mcap import adjusted_profile


def test_noise_widens_the_interval_enough_to_keep_its_level():
    rng, x, covered = np.random.default_rng(0), np.linspace(-3, 3, 7), []
    for _ in range(60):
        loglik = -(x**2) / 2 + rng.normal(0, 1.0, 7)
        grid, curve, cutoff, _ = adjusted_profile(x, loglik, np.full(7, 1.0), 1.96)
        assert cutoff < curve.max() - 1.96**2 / 2
        covered.append(np.diff(stats.norm.cdf(grid[curve >= cutoff][[0, -1]])))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.01)
