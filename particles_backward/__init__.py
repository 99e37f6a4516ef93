"""Backward smoothers for the `particles` package."""

from . import coupling, models
from .base.checks import SmoothingWarning
from .filters.coupled import CoupledBootstrap, CoupledSMC
from .filters.feynman_kac import Bootstrap, GuidedPF
from .marginal import marginals
from .models.diffusion import DiffusionModel
from .offline import (
    ffbs_coupled,
    ffbs_direct,
    ffbs_genealogy,
    ffbs_hybrid,
    ffbs_indexed,
    ffbs_mcmc,
    ffbs_reject,
    smooth,
)
from .online import (
    IMHP,
    ITR,
    ITRC,
    ForwardAdditive,
    Genealogy,
    ParisHybrid,
    ParisIndexed,
    ParisReject,
)
from .results.posterior import Trajectories

__all__ = [
    "IMHP",
    "ITR",
    "ITRC",
    "Bootstrap",
    "CoupledBootstrap",
    "CoupledSMC",
    "DiffusionModel",
    "ForwardAdditive",
    "Genealogy",
    "GuidedPF",
    "ParisHybrid",
    "ParisIndexed",
    "ParisReject",
    "SmoothingWarning",
    "Trajectories",
    "coupling",
    "ffbs_coupled",
    "ffbs_direct",
    "ffbs_genealogy",
    "ffbs_hybrid",
    "ffbs_indexed",
    "ffbs_mcmc",
    "ffbs_reject",
    "marginals",
    "models",
    "smooth",
]
