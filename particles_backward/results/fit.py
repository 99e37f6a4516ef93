"""The result of maximum likelihood."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from scipy import special

from ..base import legacy
from ..base.arrays import Array
from ..base.differences import carried
from ..base.interfaces import Axes, DataFrame, FeynmanKac, Model
from ..base.sampling import Seed
from ..reading.data.panel import Panel
from .display import plotting
from .display.tables import Table, data_frame
from .profile import Profile
from .result import Result

_HEADER = ("estimate", "stderr", "2.5%", "97.5%", "mc_stderr")


class Maximum(NamedTuple):
    """An estimate on the free scale. Its covariances are NaN where there are none."""

    u: Array
    cov: Array
    mc_cov: Array
    loglik: float
    converged: bool
    method: str
    loglik_error: float = 0.0


class Fit(Result):
    """The outcome of `fit`. It prints as a table.

    Intervals keep within bounds, since they are symmetric on the log or logit scale.
    A parameter has NaN for its errors if it is on a bound, is not identified, or has
    failed the check.

    Attributes
    ----------
    theta, stderr : dict
        The estimates and their standard errors, by name.
    mc_stderr : dict
        The Monte Carlo error of the estimates: how much they vary with the seed.
    cov : (p, p) array
        The covariance of the estimates, in the order of `names`.
    names : list of str
    loglik, aic : float
        From a precise run at the estimates. A matrix counts by its free entries.
    model : particles.state_space_models.StateSpaceModel
        ``Model(**theta)``.
    converged : bool
    method : str
    """

    # As bytes once it has been pickled. Before version 0.4 a fit had none.
    _profiler: Callable[..., Profile] | bytes | None = None
    _loglik_error = 0.0

    def __init__(
        self,
        space: Any,
        top: Maximum,
        trail: Array,
        model: Model,
        source: FeynmanKac | Panel,
        profiler: Callable[..., Profile],
    ) -> None:
        entries, u = space.entries, space.in_entries(top.u)
        cov, mc_cov = (
            carried(space.in_entries, top.u, a) for a in (top.cov, top.mc_cov)
        )
        slopes, self.theta = np.exp(entries.log_slopes(u)), space.theta(top.u)
        self.names, self.cov = entries.labels, cov * np.outer(slopes, slopes)
        stderr = np.sqrt(np.diag(self.cov))
        mc_stderr = np.sqrt(np.diag(mc_cov)) * slopes
        mc_stderr = np.where(mc_stderr > 1e-6 * stderr, mc_stderr, 0 * stderr)
        self.stderr, self.mc_stderr = entries.named(stderr), entries.named(mc_stderr)
        self.loglik, self.aic = top.loglik, 2 * len(top.u) - 2 * top.loglik
        self.converged, self.method = bool(top.converged), top.method
        self.model, self.source = model, source  # the plain filter, or the panel
        half = special.ndtri(0.975) * np.sqrt(np.diag(cov))
        theta = entries.point(self.theta)
        ends = entries.natural(np.array([u - half, u + half]))
        self._figures = np.column_stack([theta, stderr, *ends, mc_stderr])
        self._profiler, self._loglik_error = profiler, top.loglik_error
        self._trail = np.vstack([entries.natural(space.in_entries(trail)), theta])

    def __getstate__(self) -> dict[str, Any]:
        # Only `profile` needs the user's Model, so it must not stop a fit from loading.
        return vars(self) | {"_profiler": _packed(self._profiler)}

    __setstate__ = legacy.restore

    def profile(
        self,
        name: str,
        level: float = 0.95,
        *,
        n_jobs: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Profile:
        """Return the profile likelihood of a parameter, with its interval.

        The other parameters are fitted anew at about ten values of this one. So it
        takes several times as long as the fit, and needs no quadratic top.

        Parameters
        ----------
        name : str
            One of `names`, such as ``"rho"`` or ``"sd[0]"``.
        level : float
            The interval's level of confidence.
        n_jobs, rng, progress
            As for `fit`.

        Returns
        -------
        Profile
        """
        if name not in self.names:
            raise ValueError(f"name must be one of {self.names}, not {name!r}.")
        if not (isinstance(level, Real) and 0 < level < 1):
            raise ValueError(f"level must be between 0 and 1, not {level!r}.")
        k, profiler = self.names.index(name), _unpacked(self._profiler)
        return profiler(self.source, k, level, n_jobs, rng, progress)

    def _table(self) -> Table:
        state = "converged" if self.converged else "NOT converged"
        title = f"Maximum likelihood by {self.method}, {state}"
        rows = [[name, *figures] for name, figures in zip(self.names, self._figures)]
        size = self.source if isinstance(self.source, Panel) else f"T={self.source.T}"
        error = f" +- {self._loglik_error:.2f}" * (self._loglik_error > 0.005)
        note = f"log-likelihood {self.loglik:.2f}{error}, AIC {self.aic:.2f}, {size}"
        return Table(title, ["", *_HEADER], rows, notes=[note])

    def to_pandas(self) -> DataFrame:
        """Return the table as a DataFrame, with a row for each parameter."""
        return data_frame(self._figures, index=self.names, columns=_HEADER)

    def plot(self, ax: Axes = None, **style: Any) -> Array:
        """Draw each parameter's way to its estimate, with the 95% interval.

        `ax` may give one axes for each, which are returned. Other keywords go to
        ``Axes.plot``.
        """
        ways, estimates = dict(zip(self.names, self._trail.T)), self._figures[:, 0]
        panels = plotting.plot_iterations(ax, ways, estimates, {"marker": ".", **style})
        for panel, ends in zip(panels, self._figures[:, 2:4]):
            if np.isfinite(ends).all():
                way = panel.lines[-2]  # the last is that of the estimate
                panel.axhspan(*ends, color=way.get_color(), alpha=0.2, linewidth=0)
        panels[-1].locator_params(axis="x", integer=True)
        return panels


def _packed(profiler: Callable[..., Profile] | bytes | None) -> bytes | None:
    """Pickle it by name if possible, and else with the code of its Model."""
    if not callable(profiler):
        return profiler
    for module in pickle, cloudpickle:
        with suppress(Exception):
            return module.dumps(profiler)
    return None


def _unpacked(
    profiler: Callable[..., Profile] | bytes | None,
) -> Callable[..., Profile]:
    if callable(profiler):
        return profiler
    try:
        return pickle.loads(profiler or b"")
    except Exception as error:
        raise ValueError(
            "This fit was stored without its Model, or that cannot be loaded here. "
            "Call pb.fit(Model, fit.theta, data), and profile its result."
        ) from error
