"""The module paths and the names of earlier releases.

Pickles hold both. Any move or rename of what they can refer to gets a row here, and
leaves nothing behind in the old place.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_PREFIX = "particles_backward."

#: A package that has moved as a whole, and where to.
PACKAGES = {
    "diagnostics": "smoothers.diagnostics",
    "kernels": "smoothers.kernels",
    "lookahead": "filters.lookahead",
    "mcmc": "analyses.mcmc",
    "mle": "analyses.mle",
    "modes": "smoothers.modes",
    "parameters": "analyses.parameters",
}

#: A module that is gone, and the modules that now hold its contents.
MODULES: dict[str, list[str]] = {
    "diagnostics.report": ["results.report"],
    "inference": [],
    "inference.em": ["results.em"],
    "inference.gibbs": ["analyses.mcmc.gibbs", "filters.conditional"],
    "inference.likelihood": ["analyses.parameters.likelihood"],
    "inference.mixture": ["analyses.mcmc.mixture"],
    "inference.pmmh": ["analyses.mcmc.pmmh"],
    "inference.posterior": ["analyses.mcmc.posterior"],
    "inference.priors": ["analyses.parameters.priors"],
    "inference.replicates": ["results.replicates"],
    "inference.score": ["analyses.mle.score"],
    "inference.space": ["analyses.parameters.space"],
    "lookahead.fitting": ["filters.lookahead.linearisation"],
    "lookahead.steering": ["filters.lookahead.twisting"],
    "lookahead.withholding": ["filters.lookahead.masking"],
    "online": ["smoothers.modes.online", "smoothers.modes.collectors"],
    "reading.chained": ["reading.calls.chained"],
    "reading.changes": ["reading.facts.changes"],
    "reading.panel": ["reading.data.panel"],
    "reading.substeps": ["reading.laws.substeps"],
    "results.additive": ["reading.calls.additive"],
    "reading.additive": ["reading.calls.additive"],
    "results.diagnostics": ["results.report", "smoothers.diagnostics.monitor"],
    "results.lag": ["smoothers.diagnostics.drift"],
    "results.monitor": ["smoothers.diagnostics.monitor"],
    "results.posterior": ["results.trajectories", "results.marginals"],
}

#: A class that is gone, and the one that took its place.
CLASSES = {"Steering": "Twisting", "Withheld": "Masked"}

#: For a class, its attributes that are gone and those that took their places.
ATTRIBUTES = {
    "Chain": {"jumping": "independent_share"},
    "Draws": {"_series": "series"},
    "Fit": {"_source": "source"},
    "Trajectories": {"_source": "source"},
    "Monitor": {"_founders": "_eves"},
    "Lookahead": {"_steering": "twisting", "_like": "states"},
}


def restore(instance: Any, state: dict[str, Any]) -> None:
    """Serve as the ``__setstate__`` of a class in `ATTRIBUTES`."""
    renamed: dict[str, str] = {}
    for kind in type(instance).__mro__:
        if kind.__module__.startswith(_PREFIX):
            renamed |= ATTRIBUTES.get(kind.__name__, {})
    vars(instance).update({renamed.get(k, k): value for k, value in state.items()})


def _homes(name: str) -> list[str] | None:
    """Return the modules that hold an old one's contents; None if it is not old."""
    package, dot, rest = name.partition(".")
    if name in MODULES or package not in PACKAGES:
        return MODULES.get(name)
    home = PACKAGES[package] + dot + rest
    return [home] if find_spec(_PREFIX + home) else None


class _OldModules(MetaPathFinder, Loader):
    """Builds an old module when something imports it."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name.startswith(_PREFIX) and _homes(name.removeprefix(_PREFIX)) is not None:
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        names = vars(module)
        for home in _homes(module.__name__.removeprefix(_PREFIX)) or ():
            found = vars(importlib.import_module(_PREFIX + home))
            names |= {k: v for k, v in found.items() if not k.startswith("__")}
        names |= {old: names[new] for old, new in CLASSES.items() if new in names}


def serve_old_modules() -> None:
    """Let the paths in `PACKAGES` and `MODULES` be imported."""
    # First, so that a file which an upgrade left behind is never found instead.
    sys.meta_path.insert(0, _OldModules())
