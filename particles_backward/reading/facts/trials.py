"""Trial calls that show what a model needs, and what it has no use for."""

import numpy as np

from ...base.interfaces import Model, Unit
from ...base.sampling import global_stream
from ...base.warning import held_warnings
from ..calls import methods
from ..calls.joint import INVALID
from ..data.panel import warn_by_unit, with_inputs
from ..data.rows import check_spacing
from ..data.series import Series


def try_out(model: Model, data: Series, throughout: bool = False) -> bool:
    """Call the model's methods at the first times, or at all. Invalid values pass."""
    with global_stream(0), np.errstate(all="ignore"):
        try:
            x = methods.move(model, None, 0, None, 2)
            methods.observation(model, 0, None, x)
            for t in range(1, len(data) if throughout else min(2, len(data))):
                methods.move(model, None, t, x, 2)
                methods.observation(model, t, x, x)
        except (*INVALID, NotImplementedError):
            return False
    return True


def runs_without(model: Model, name: str, data: Series) -> bool:
    """Tell whether a model has no attribute of some name, and does not miss it."""
    try:
        return not hasattr(model, name) and try_out(model, data, throughout=True)
    except Exception:
        return False


def check_units(model: Model, units: dict[Unit, Series]) -> None:
    """Raise for an input that the model has no use for, and warn of uneven rows."""
    warned = {}
    for unit, data in units.items():
        with held_warnings() as warned[unit]:
            check_spacing(data.index, with_inputs(model, data.inputs))
    warn_by_unit(warned)
    data = max(units.values(), key=len)
    for name in data.inputs:
        others = {key: value for key, value in data.inputs.items() if key != name}
        if runs_without(with_inputs(model, others), name, data):
            raise ValueError(
                f"The model has no use for an input {name!r}. Inputs become "
                f"attributes, so its methods must read self.{name}."
            )
