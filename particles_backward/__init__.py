"""Backward smoothers for the `particles` package."""

import typing as _typing
from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec

if _find_spec("particles") is None:  # from Python 3.13 on, pip leaves it out
    raise ImportError(
        "particles_backward needs particles. Install it without its pin of NumPy: "
        "pip install --no-deps particles==0.4"
    )

from .base import legacy as _legacy
from .base.warning import SmoothingWarning
from .filters.coupled import CoupledBootstrap, CoupledSMC
from .filters.feynman_kac import Bootstrap, GuidedPF
from .filters.smc import SMC
from .reading.data.panel import Panel
from .results.trajectories import Trajectories
from .smoothers.modes.collectors import (
    IMHP,
    ITR,
    ITRC,
    ForwardAdditive,
    Genealogy,
    ParisHybrid,
    ParisIndexed,
    ParisReject,
)
from .smoothers.modes.ffbs import (
    ffbs_coupled,
    ffbs_direct,
    ffbs_genealogy,
    ffbs_hybrid,
    ffbs_indexed,
    ffbs_mcmc,
    ffbs_reject,
    smooth,
)
from .smoothers.modes.marginal import marginals

if _typing.TYPE_CHECKING:
    from . import coupling, models
    from .analyses.mcmc.gibbs import ParticleGibbs
    from .analyses.mcmc.posterior import sample_posterior
    from .analyses.mle.em import em
    from .analyses.mle.fitting import fit
    from .analyses.mle.online import fit_online
    from .analyses.mle.score import score_function
    from .analyses.parallel.replicates import replicate
    from .analyses.prediction.checking import residuals
    from .analyses.prediction.forecasting import forecast
    from .analyses.series.smoothing import smooth_series
    from .filters.collapsed.filter import RaoBlackwell
    from .filters.conditional import CSMC
    from .filters.lookahead.filter import Lookahead
    from .models.diffusion import DiffusionModel
    from .models.simulator import Simulator

# These are imported on first use, so that a script which only smooths starts sooner.
_HOMES = {
    "coupling": "coupling",
    "models": "models",
    "ParticleGibbs": "analyses.mcmc.gibbs",
    "sample_posterior": "analyses.mcmc.posterior",
    "em": "analyses.mle.em",
    "fit": "analyses.mle.fitting",
    "fit_online": "analyses.mle.online",
    "score_function": "analyses.mle.score",
    "replicate": "analyses.parallel.replicates",
    "residuals": "analyses.prediction.checking",
    "forecast": "analyses.prediction.forecasting",
    "smooth_series": "analyses.series.smoothing",
    "RaoBlackwell": "filters.collapsed.filter",
    "CSMC": "filters.conditional",
    "Lookahead": "filters.lookahead.filter",
    "DiffusionModel": "models.diffusion",
    "Simulator": "models.simulator",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _import_module(f"{__name__}.{_HOMES[name]}")
    return globals().setdefault(
        name, home if _HOMES[name] == name else vars(home)[name]
    )


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})


__version__ = "0.5.0"

_legacy.serve_old_modules()

__all__ = [
    "CSMC",
    "IMHP",
    "ITR",
    "ITRC",
    "SMC",
    "Bootstrap",
    "CoupledBootstrap",
    "CoupledSMC",
    "DiffusionModel",
    "ForwardAdditive",
    "Genealogy",
    "GuidedPF",
    "Lookahead",
    "Panel",
    "ParisHybrid",
    "ParisIndexed",
    "ParisReject",
    "ParticleGibbs",
    "RaoBlackwell",
    "Simulator",
    "SmoothingWarning",
    "Trajectories",
    "coupling",
    "em",
    "ffbs_coupled",
    "ffbs_direct",
    "ffbs_genealogy",
    "ffbs_hybrid",
    "ffbs_indexed",
    "ffbs_mcmc",
    "ffbs_reject",
    "fit",
    "fit_online",
    "forecast",
    "marginals",
    "models",
    "replicate",
    "residuals",
    "sample_posterior",
    "score_function",
    "smooth",
    "smooth_series",
]
