"""Module paths of earlier releases. `tests/stored` has their pickles."""

import importlib
import pickle
from pathlib import Path

import pytest

import particles_backward as pb
from particles_backward.base import legacy

# A pickle names a function or a class by the module that defined it.
HOMES = {
    "offline": "smooth ffbs_mcmc ffbs_coupled ffbs_direct ffbs_genealogy ffbs_hybrid "
    "ffbs_indexed ffbs_reject",
    "online": "IMHP ITR ITRC ForwardAdditive Genealogy ParisHybrid ParisIndexed "
    "ParisReject",
    "marginal": "marginals",
    "results.posterior": "Trajectories",
    "inference.em": "em",
    "inference.fitting": "fit",
    "inference.forecasting": "forecast",
    "inference.gibbs": "CSMC ParticleGibbs",
    "inference.posterior": "sample_posterior",
    "inference.replicates": "replicate",
    "inference.score": "score_function",
    "inference.series": "smooth_series",
    "lookahead.filter": "Lookahead",
    "mcmc.gibbs": "ParticleGibbs",
    "mcmc.posterior": "sample_posterior",
    "mle.em": "em",
    "mle.fitting": "fit",
    "mle.score": "score_function",
    "modes.collectors": "IMHP ITR ITRC ForwardAdditive Genealogy ParisHybrid",
    "modes.ffbs": "smooth ffbs_mcmc ffbs_coupled ffbs_direct ffbs_genealogy",
    "modes.marginal": "marginals",
    "parallel.replicates": "replicate",
    "prediction.checking": "residuals",
    "prediction.forecasting": "forecast",
    "reading.panel": "Panel",
    "series.smoothing": "smooth_series",
}


@pytest.mark.parametrize("home", HOMES)
def test_public_names_unpickle_from_their_old_homes(home):
    for name in HOMES[home].split():
        stored = f"cparticles_backward.{home}\n{name}\n.".encode()
        assert pickle.loads(stored) is getattr(pb, name)


@pytest.mark.parametrize("name", [*legacy.PACKAGES, *legacy.MODULES])
def test_an_old_module_imports_and_has_no_file(name):
    module = importlib.import_module(f"particles_backward.{name}")
    path = Path(pb.__file__).parent.joinpath(*name.split("."))
    assert module.__name__.endswith(name)
    assert not path.with_suffix(".py").exists() and not (path / "__init__.py").exists()


@pytest.mark.parametrize("package", ["inference", "kernels"])
def test_a_module_that_never_was(package):
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module(f"particles_backward.{package}.nothing")
