import numpy as np

from particles_backward.smoothers.densities.backward import accepts


def test_the_quick_refusal_changes_no_decision():
    for drop in 0.0, 0.01, 0.5, 2.0, 30.0:
        chance = np.exp(-drop)
        assert accepts(chance * (1 - 1e-9), drop)
        assert not accepts(chance * (1 + 1e-9), drop)
