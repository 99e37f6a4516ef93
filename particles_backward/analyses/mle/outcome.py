"""The figures and the warnings of a search that has ended."""

import numpy as np

from ...base.warning import warn
from ...results.fit import Maximum
from .search import Found

# The log-likelihood that is reported has this error, if so many runs can give it, each
# with at least so many particles.
_LOGLIK_ERROR, _LAST_RUNS, _LAST_N = 0.05, (4, 24), 500

# A Monte Carlo error of more standard errors than this is warned of. So is a variance
# of the log-likelihood above the second figure, since that biases the estimates.
_IMPRECISE, _NOISY = 0.1, 1.0


def measure(found: Found) -> tuple[float, float]:
    """Return the log-likelihood at the top, by new runs, and its Monte Carlo error."""
    surface, u = found.surface, found.top.frame.u
    steadier = [part._replace(ESSrmin=0.5) for part in surface.parts]
    surface = surface.but(parts=steadier, N=max(surface.N, _LAST_N))
    wanted = surface.variance / _LOGLIK_ERROR**2 / np.sqrt(surface.units)
    n = int(np.clip(wanted, *_LAST_RUNS))
    runs = np.array([surface.renewed().of_parts(u) for _ in range(n)])
    logliks = np.logaddexp.reduce(runs) - np.log(n)
    variance = np.exp(runs - logliks).var(axis=0, ddof=1).sum() / n
    return float(logliks.sum()), float(np.sqrt(variance))


def maximum_of(found: Found) -> Maximum:
    """Return its figures. Those of a parameter that is not identified are NaN."""
    frame = found.top.frame
    known = np.where(frame.is_identified(), 1.0, np.nan)
    cov, mc_cov = (
        np.outer(known, known) * a
        for a in (frame.axes @ frame.axes.T, found.top.mc_cov)
    )
    loglik = measure(found)[0]
    return Maximum(frame.u, cov, mc_cov, loglik, found.converged, found.method)


def report(found: Found) -> None:
    """Warn of whatever is amiss with the end of a search."""
    frame, surface = found.top.frame, found.surface
    space = surface.space
    bounds = np.where(space.outward(frame.u) < 0, space.low, space.high)
    for k in np.flatnonzero(found.pinned):
        warn(
            f"on the bound of {space.labels[k]}",
            f"The likelihood is highest with {space.labels[k]} on its bound "
            f"{bounds[k]:g}, or too near it to tell. It gets no standard error, and "
            "those of the others take it as fixed. Consider a simpler model, or "
            "pb.sample_posterior.",
        )
    if found.is_spent:
        known = "Its standard errors are rough" if frame.size else "It has no errors"
        warn(
            "fit out of budget",
            "fit has spent its budget of work, and has not converged. The result is "
            f"the best point that it reached. {known}. Start again from result.theta, "
            "and see whether the log-likelihood still rises. result.profile(name) "
            "gives an interval that allows for the noise.",
        )
        return
    if not found.converged:
        warn(
            "fit not converged",
            "fit has not converged: the likelihood's values do not bear out a maximum "
            "with these standard errors. If it lies where the model stops being valid, "
            "give bounds. Or start again from result.theta; result.plot() shows the "
            "way so far. result.profile(name) and pb.sample_posterior need no "
            "quadratic top.",
        )
        return
    if (loose := ~frame.is_identified() & ~found.pinned).any():
        names = ", ".join(np.array(space.labels)[loose])
        warn(
            "not identified",
            f"The data do not identify {names}: the likelihood is flat in some "
            "direction, so the estimates are arbitrary and get no standard error. Fix "
            "one such parameter, or give them a prior in pb.sample_posterior. If "
            "regimes have merged or one is unused, the data may hold fewer.",
        )
    variances = np.diag(found.top.mc_cov), (frame.axes**2).sum(axis=1)
    noisy = surface.variance > _NOISY * np.sqrt(surface.units)
    if noisy or np.any(variances[0] > _IMPRECISE**2 * variances[1]):
        warn(
            "noisy likelihood",
            f"The filter's likelihood is noisy even with {surface.N} particles, so the "
            "estimates may be off by more than a tenth of a standard error. Check the "
            "data for outliers with pb.residuals, and allow for them in PY.",
        )
