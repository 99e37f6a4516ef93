import re

import numpy as np
import pandas as pd
import pytest

import particles_backward as pb
from particles_backward.smoothers.diagnostics.coalescence import (
    COALESCED,
    CURE,
    check_coalescence,
    coalescence,
)
from tests.exact import kalman_means
from tests.tools import bootstrap, run, state, warned
from tests.zoo import SLOW, shifted

SD = 0.16  # of the posterior of SLOW, away from the ends
DATES = pd.date_range("2020-01-01", periods=200)


def lags(indices, ESS=100.0, labels=None):
    (T, M), shared = indices.shape, coalescence(indices, 100)[1]
    return warned(
        lambda: check_coalescence(shared, np.broadcast_to(ESS, T), 100, M, labels)
    )


def crowded(*times, M=100):
    """Return paths that are all apart, but at `times`, when they take two particles."""
    indices = np.tile(np.arange(M) % 100, (200, 1))
    indices[list(times)] = np.arange(M) >= M // 2
    return indices


def test_the_times_are_named():
    indices = crowded(0, 1, 60, *range(100, 110), 198, 199)
    (message,) = lags(indices, labels=range(200))
    assert message.startswith("Around t=0 to 1, t=100 to 109, t=198 to 199, the")
    assert "2.0 of its 100 particles" in message and CURE in message


def test_the_worst_dates_are_named():
    indices = crowded(0, 1, *(t + k for t in (50, 100, 150) for k in range(3)), M=2000)
    (message,) = lags(indices, labels=DATES)
    assert message.startswith("Around 2020-02-20 to 2020-02-22 (t=50 to 52), ")
    assert "(t=150 to 152) and 1 more" in message


def test_bad_steps_are_excused_only_if_the_filter_is_always_small():
    bad = np.isin(np.arange(200), [50, 51, 52])
    assert lags(crowded(50, 51, 52), np.where(bad, 2.0, 100.0))
    assert not lags(crowded(50, 51, 52), np.where(bad, 2.0, 15.0))


def said_of(shared, **options):
    ESS = np.full(len(shared), 1000.0)
    return warned(lambda: check_coalescence(shared, ESS, 1000, 1000, **options))


def test_crowding_that_recurs_counts_for_more_than_crowding_that_lasts():
    lasting, recurring = np.full((2, 100), 0.002)
    lasting[50:55] = recurring[50:60:2] = 0.2
    assert said_of(recurring) and not said_of(lasting)


def test_one_bad_time_is_not_enough():
    assert not said_of(np.where(np.arange(100) == 50, 1.0, 0.002))


@pytest.mark.parametrize(("carriers", "warns"), [(15, False), (8, True)])
def test_paths_that_have_coalesced(carriers, warns):
    assert bool(said_of(np.full(300, 1 / carriers), verdict=COALESCED)) == warns


def test_one_path_tells_nothing():
    assert not lags(np.zeros((200, 1), int))


SMOOTHERS = {
    "smooth": pb.smooth,
    "ten paths": lambda pf: pb.smooth(pf, M=10),
    "one path": lambda pf: pb.smooth(pf, M=1),
    "indexed": pb.ffbs_indexed,
    "genealogy": pb.ffbs_genealogy,
    "marginals": pb.marginals,
    "genealogy's marginals": lambda pf: pb.marginals(pf, "genealogy"),
}


@pytest.mark.parametrize("smoother", SMOOTHERS.values(), ids=SMOOTHERS)
def test_smoothers_warn_of_a_level_shift(smoother):
    y = shifted(6.0)
    pf = run(pb.Bootstrap(ssm=SLOW, data=pd.Series(y, DATES)))
    with pytest.warns(
        pb.SmoothingWarning, match=r"2020-.*missed the posterior"
    ) as said:
        means = smoother(pf).means()
    first, last = re.search(r"t=(\d+)(?: to (\d+))?", str(said[0].message)).groups()
    assert int(first) < 130 and int(last or first) > 70  # about the shift, at t=100
    assert np.abs(means - kalman_means(SLOW, y)[:, 0]).max() > 5 * SD


def test_a_shift_that_the_filter_can_follow():
    y = shifted(0.5)
    pf = bootstrap(SLOW, y, 500, collect=[pb.IMHP(add_func=state)])
    assert np.abs(pb.smooth(pf).means() - kalman_means(SLOW, y)[:, 0]).max() < SD / 2
    for smoother in SMOOTHERS.values():
        smoother(pf)
