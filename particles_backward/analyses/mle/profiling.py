"""The profile likelihood of a fit, with its interval."""

import numpy as np

from ...base.differences import carried
from ...base.interfaces import FeynmanKac
from ...base.progress import bar
from ...base.sampling import Seed, global_stream, make_rng
from ...base.warning import held_warnings, release, warn
from ...reading.data.panel import Panel, read_units
from ...reading.data.series import series_of
from ...results.fit import Maximum
from ...results.profile import Curve, Profile
from ..parameters.space import Space
from .problem import Problem
from .ridge import Ridge

# A point that is higher than the fit by this much, noise aside, is warned of.
_HIGHER = 0.5


def profile(
    space: Space,
    top: Maximum,
    source: FeynmanKac | Panel,
    k: int,
    level: float,
    n_jobs: int | None,
    rng: Seed,
    progress: bool | None,
) -> Profile:
    """Return that of number `k` among the `entries`. See `Fit.profile`."""
    units = read_units(source if isinstance(source, Panel) else series_of(source))
    generator, name = make_rng(rng), space.entries.labels[k]
    own, j, u = space.leading(k, top.u)
    cov = carried(lambda u: space.leading(k, u)[2], top.u, top.cov)
    with global_stream(generator), bar(None, f"Profiling {name}", progress) as advance:
        with held_warnings() as held, np.errstate(all="ignore"):
            problem = Problem(own, u, units, generator, n_jobs, advance)
            ridge = Ridge(problem, u, cov, j, level)
        release(held)
    result = _result(ridge, name, level)
    _report(result, top)
    return result


def _result(ridge: Ridge, name: str, level: float) -> Profile:
    space, k, (grid, curve, cutoff) = ridge.space, ridge.k, ridge.smoothed()
    values = space.natural(np.repeat(grid[:, None], len(space.labels), axis=1))[:, k]

    def end(order: int, bound: float) -> float:
        """Return where the curve first rises over the cutoff, coming from a bound."""
        x, y = values[::order], curve[::order]
        if i := int(np.argmax(y >= cutoff)):
            return float(np.interp(cutoff, y[i - 1 : i + 1], x[i - 1 : i + 1]))
        is_at_a_cliff = ridge.is_past(ridge.points[::order][0])
        return float(x[0] if is_at_a_cliff else bound)

    rows = [(each.u, each.loglik, each.error) for each in ridge.points if each.found]
    u, loglik, errors = map(np.array, zip(*rows))
    others = dict(
        zip(space.entries.labels, space.entries.natural(space.in_entries(u)).T)
    )
    columns = {name: others.pop(name), "loglik": loglik, "mc_stderr": errors, **others}
    interval = end(1, space.low[k]), end(-1, space.high[k])
    smooth = Curve(values, curve, cutoff)
    return Profile(name, level, columns, smooth, interval, ridge.is_converged())


def _report(result: Profile, top: Maximum) -> None:
    if not result.converged:
        warn(
            "profile not converged",
            f"At some values of {result.name}, the search over the other parameters "
            "has not converged. The curve may be too low there, and the interval too "
            "narrow. See its plot, and compare another seed.",
        )
    best = np.argmax(result.loglik - 5 * result.mc_stderr)
    if (rise := result.loglik[best] - top.loglik) > _HIGHER + 5 * result.mc_stderr[
        best
    ]:
        warn(
            "profile is higher",
            f"The profile is {rise:.1f} higher than the fit, at {result.name}="
            f"{result.values[best]:.4g}. Fit again from that row of its to_pandas().",
        )
