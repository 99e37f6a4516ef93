"""Tell the code of a model from that of the libraries around it."""

import functools
import sys
from types import FrameType, FunctionType

_LIBRARIES = (
    "numpy",
    "scipy",
    "pandas",
    "numba",
    "llvmlite",
    "particles_backward",
    "particles",
)
_MODELS = (
    *("particles.state_space_models", "particles.kalman", "particles.hmm"),
    *(
        "particles_backward.models.guarniero",
        "particles_backward.models.lotka_volterra",
    ),
)


def is_users(frame: FrameType) -> bool:
    """Tell whether a frame runs a model's code, and not a library's."""
    return is_users_module(frame.f_globals.get("__name__") or "")


def is_users_function(func: object) -> bool:
    """Tell whether `func` is a plain function of a model's, and not a library's."""
    return type(func) is FunctionType and is_users_module(func.__module__ or "")


@functools.cache
def is_users_module(module: str) -> bool:
    """Tell the same of a module, by its name."""
    package = module.partition(".")[0]
    library = package in _LIBRARIES or package in sys.stdlib_module_names
    library |= module.startswith("namedtuple_")  # what makes one is written on the spot
    return module.startswith(_MODELS) or not library
