"""Module paths of earlier releases. `tests/stored` has their pickles."""

import importlib
from pathlib import Path

import pytest

import particles_backward as pb
from particles_backward.base import legacy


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
