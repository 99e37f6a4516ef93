"""Backward smoothers for the `particles` package."""

from importlib.util import find_spec as _find_spec

if _find_spec("particles") is None:  # from Python 3.13 on, pip leaves it out
    raise ImportError(
        "particles_backward needs particles. Install it without its pin of NumPy: "
        "pip install --no-deps particles==0.4"
    )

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
from .base import legacy as _legacy
from .base.warning import SmoothingWarning
from .filters.collapsed.filter import RaoBlackwell
from .filters.conditional import CSMC
from .filters.coupled import CoupledBootstrap, CoupledSMC
from .filters.feynman_kac import Bootstrap, GuidedPF
from .filters.lookahead.filter import Lookahead
from .filters.smc import SMC
from .models.diffusion import DiffusionModel
from .models.simulator import Simulator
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
