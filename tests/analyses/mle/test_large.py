"""Long simulators, budgets and interruptions."""

import numpy as np
import pytest

import particles_backward as pb
from particles_backward.analyses.mle import ledger

from . import cases
from .test_fitting import NILE, level


def test_a_search_that_cannot_finish_gives_what_it_has(monkeypatch):
    monkeypatch.setattr(ledger, "_MOVES", 0)
    monkeypatch.setattr(ledger, "_FILTERS", 60)
    start = {"sigma": 1.0, "noise": 1000.0}
    with pytest.warns(pb.SmoothingWarning, match="spent its budget"):
        fit = pb.fit(level, start, NILE, rng=1)
    assert not fit.converged and np.isnan(fit.stderr["sigma"])
    assert fit.loglik == pytest.approx(cases.kalman(fit.model, NILE), abs=0.01)
    assert fit.loglik > cases.kalman(level(**start), NILE) + 50


def test_ctrl_c_leaves_the_best_point_on_the_exception():
    case, calls = cases.regimes(), iter(range(10**6))

    def make(**theta):
        if next(calls) == 120:
            raise KeyboardInterrupt
        return case.Model(**theta)

    start = case.near | {"low": -3.0, "sd": 3.0}
    with pytest.raises(KeyboardInterrupt) as caught:
        pb.fit(make, start, case.y, rng=1)
    fit = caught.value.fit
    assert not fit.converged and "interrupted" in repr(fit)
    assert fit.loglik == pytest.approx(fit.model.loglik(case.y))
    assert fit.loglik > case.Model(**start).loglik(case.y) + 50


def test_the_bar_shows_the_log_likelihood(capsys):
    fit = pb.fit(level, {"sigma": 30, "noise": 100}, NILE, progress=True)
    assert f"log-likelihood {fit.loglik:.1f}" in capsys.readouterr().err
