"""One run: a chosen filter, and then the backward kernel that suits it."""

from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from ...base.arrays import is_whole, quiet
from ...base.warning import held_warnings
from ...filters.exact import ExactFilter
from ...filters.kalman import KalmanFilter
from ...filters.smc import SMC
from ...reading.calls.exactness import refuse_exact_observation
from ...reading.calls.forward import is_twisted
from ...reading.data.series import series_of
from ...results.accuracy import ExactLaw
from ...results.gaussian import GaussianPaths
from ...results.report import Diagnostics
from ...results.trajectories import Trajectories
from ...smoothers.kernels import BackwardKernel
from ...smoothers.modes.history import History
from ...smoothers.modes.marginal import marginals
from ...smoothers.modes.offline import sample_paths
from .choice import Choice

# If fewer of a pilot's backward draws than this move, each gets more MCMC steps.
_SLOW, _MORE_STEPS = 0.1, 5


_NO_CHECK = "Check: none is needed, so mc_stderr and loglik_stderr are 0."


class _Kernel(NamedTuple):
    method: str
    options: dict[str, int]
    name: str
    reason: str


class Run(NamedTuple):
    """Some paths, and what they were drawn from and by."""

    paths: Trajectories
    history: History
    kernel: BackwardKernel


def run_filter(choice: Choice, N: int) -> SMC:
    """Run a chosen filter with `N` particles, and keep its history."""
    pf = SMC(fk=choice.fk, N=N, store_history=True)
    # Beside other guides, the plain move goes where the model may overflow.
    with quiet() if is_twisted(choice.fk) else nullcontext():
        pf.run_quietly()
    if not np.isfinite(pf.logLt):
        refuse_exact_observation(pf)
    return pf


def run_smoother(
    choice: Choice, pf: SMC, M: int, progress: bool | None, quiet: bool = False
) -> Run:
    """Draw `M` paths. If `quiet`, only a fault of the model is warned of."""
    chosen, history = _choose_kernel(choice, pf), History(pf)
    kernel = history.kernel(chosen.method, chosen.method, chosen.options)
    paths = sample_paths(history, kernel, M, None, progress, quiet)
    paths.loglik = float(pf.logLt)
    paths.method = f"{choice.name} filter, {chosen.name}"
    paths.diagnostics.notes = (
        f"Filter: {choice.name}, since {choice.reason}.",
        f"Kernel: {chosen.name}, since {chosen.reason}.",
    )
    return Run(paths, history, kernel)


def run_exact(pf: ExactFilter, M: int, progress: bool | None) -> Trajectories:
    """Draw `M` paths after an exact filter, and give them the exact means."""
    hist = pf.history()
    with held_warnings():  # they would be of too few particles
        found = marginals(hist, "direct", progress=False)
    history = History(hist)
    kernel = history.kernel("direct", "direct", {})
    paths = sample_paths(history, kernel, M, None, progress, quiet=True)
    paths.loglik, paths.method = pf.logLt, "exact filter, direct kernel"
    law = ExactLaw([np.stack(found.X)], found.W)
    paths.note_accuracy(*law.estimate(), 0.0, law)
    paths.diagnostics.notes = (
        f"Filter: exact, since the model has only {len(pf.states)} states.",
        _NO_CHECK,
    )
    return paths


def run_kalman(pf: KalmanFilter, N: int, M: int) -> Trajectories:
    """Return `N` of `M` exact paths, with the exact means and quantiles."""
    data = series_of(pf.fk).part()
    report, (states, mean, sd) = (
        Diagnostics.blank(len(data), data.index),
        pf.smoothed(M),
    )
    paths = GaussianPaths(states, N, mean, sd, report, data)
    paths.loglik, paths.method = pf.logLt, "Kalman's filter and smoother"
    report.notes = (
        "Filter: Kalman's, since the model is linear and Gaussian.",
        _NO_CHECK,
    )
    return paths


def _choose_kernel(choice: Choice, pf: SMC) -> _Kernel:
    def genealogy(reason: str) -> _Kernel:
        return _Kernel("genealogy", {}, "genealogy", reason)

    if is_twisted(choice.fk) and not any(pf.summaries.rs_flags):
        return genealogy("the filter never had to resample")
    if not choice.has_density:
        if choice.name == "coupled" or is_whole(pf.X):
            reason = "equal states can share them"
            return _Kernel("coupled", {}, "pooled ancestors", reason)
        return genealogy("there is neither a density nor a coupling")
    if is_twisted(choice.fk) and pf.fk.has_dirac:
        return genealogy("the state has deterministic components")

    pilot = choice.pilot
    nsteps, reason = 1, "the filter resampled, and one step undoes that"
    if pilot and pilot.loglik > -np.inf and pf.t > 1:
        if pilot.move_rate is None:
            pilot.smooth("mcmc", pilot.pf.N)
        rate = pilot.move_rate or 0.0
        nsteps = _MORE_STEPS if 0 < rate < _SLOW else 1
        reason = f"one step moved {rate:.0%} of a pilot's paths"
    name = "1 MCMC step" if nsteps == 1 else f"{nsteps} MCMC steps"
    return _Kernel("mcmc", {"nsteps": nsteps}, name, reason)
