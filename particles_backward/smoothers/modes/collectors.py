"""The collectors: the online mode with each kernel."""

from ..kernels import KERNELS, PartnerKernel
from .online import OnlineSmoother


class IMHP(OnlineSmoother):
    """Smooth an additive function online by MCMC steps. The recommended collector.

    ``pf.summaries.imhp[t]`` estimates the expectation of
    ``sum(add_func(s, X[s - 1], X[s]) for s in range(t + 1))`` given the data to t.

    Parameters
    ----------
    add_func : callable, optional
        ``add_func(t, xp, x)`` gets one pair of states a row, and returns shape (n,) or
        (n, ...). ``xp`` is None at t=0. By default, the model's own ``add_func``.
    name : str, optional
        The attribute of ``pf.summaries``.
    rng : int or numpy.random.Generator, optional
        With it, the filter's own draws stay as they are without the collector. By
        default, ``np.random.seed`` fixes the result.
    forget : float, optional
        From 0 to 1. The term of time s then counts ``forget ** (t - s)`` times, so the
        sum covers about the last ``1 / (1 - forget)`` steps.
    nsteps : int, default 1
        Metropolis-Hastings steps. The estimate averages the chain, start included.
    """

    default_name, kernel_class = "imhp", KERNELS["mcmc"]


class ParisIndexed(OnlineSmoother):
    """PaRIS with `Nparis` exact draws from a spatial index; see `ffbs_indexed`.

    The summary is ``paris_indexed``. Other parameters are those of `IMHP`.
    """

    default_name, kernel_class = "paris_indexed", KERNELS["indexed"]


class ParisHybrid(OnlineSmoother):
    """PaRIS with `Nparis` exact draws by hybrid rejection.

    The summary is ``paris_hybrid``. `max_trials` is as for `ffbs_hybrid`, and other
    parameters are those of `IMHP`.
    """

    default_name, kernel_class = "paris_hybrid", KERNELS["hybrid"]


class ParisReject(OnlineSmoother):
    """PaRIS with `Nparis` exact draws by pure rejection, whose mean cost is infinite.

    The summary is ``paris_reject``. `max_trials` is as for `ffbs_reject`, and other
    parameters are those of `IMHP`.
    """

    default_name, kernel_class = "paris_reject", KERNELS["reject"]


class ForwardAdditive(OnlineSmoother):
    """The exact average over all ancestors, at a cost quadratic in N.

    The summary is ``forward_additive``. It takes the options of `IMHP` but `nsteps`.
    """

    default_name, kernel_class = "forward_additive", KERNELS["direct"]


class ITRC(OnlineSmoother):
    """Online smoothing with no density, after `CoupledBootstrap` or scheme "itrc".

    Whole-number states need no coupling, since they coincide by themselves. The summary
    is ``itrc``. It takes the options of `IMHP` but `nsteps`.
    """

    default_name, kernel_class = "itrc", KERNELS["coupled"]


class ITR(OnlineSmoother):
    """Online smoothing with no density, after ``CoupledSMC(scheme="itr")``.

    The summary is ``itr``. It takes the options of `IMHP` but `nsteps`.
    """

    default_name, kernel_class = "itr", PartnerKernel


class Genealogy(OnlineSmoother):
    """Sums along the filter's own ancestry. The variance grows as the square of t.

    The summary is ``genealogy``. It takes the options of `IMHP` but `nsteps`.
    """

    default_name, kernel_class = "genealogy", KERNELS["genealogy"]
