"""The Rao-Blackwellised filter, as the user builds it."""

import copy
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
from particles import collectors

from ...base.arrays import Array
from ...base.checks import require_memory
from ...base.interfaces import Filter, Model
from ...base.sampling import new_key
from ...reading.calls.forward import collectors_of
from ...reading.facts.linear_part import NotLinear, find_linear_part
from ..feynman_kac import Bootstrap
from ..rewinding import FORGETFUL, depth_of
from .passes import Collapsed, CollapsedPass
from .setup import Setup, width_of


class RaoBlackwell(Bootstrap):
    """A filter that integrates out the linear Gaussian part of a model.

    It finds the largest set of coordinates that are linear and Gaussian given the
    others, and each particle carries a Kalman filter for those. A regime, or the
    component of a mixture, is drawn given the observation. Run it with `SMC`, whose
    ``X`` then holds whole states, and smooth it with `smooth`.

    Parameters
    ----------
    ssm : particles.state_space_models.StateSpaceModel
        It must be traceable. Normal, Student and Dirac laws, and mixtures of those, may
        be in the linear part.
    data : as for `Bootstrap`

    Attributes
    ----------
    linear : tuple of str or int
        The coordinates that are integrated out: names of fields, or numbers of columns.
        An entry of a field that is only partly linear is named like ``"z[1]"``.

    Raises
    ------
    ValueError
        If the model has no such part. The message names the lines that prevent it.
    """

    guide: Collapsed = None  # type: ignore[assignment]

    def __init__(self, ssm: Model | None = None, data: Any = None) -> None:
        super().__init__(ssm=ssm, data=data)
        if not self.T:
            raise ValueError("RaoBlackwell needs a first row of data. NaN will do.")
        self.guide = Collapsed(find_linear_part(self.ssm, self._series))

    @property
    def linear(self) -> tuple[int | str, ...]:
        """See the class."""
        linear, dtype = self.guide.part.linear, self.guide.part.states.dtype
        names, first = [], 0
        for name in dtype.names or ():
            size = int(np.prod(dtype[name].shape))
            own = [k for k in range(size) if first + k in linear]
            names += [name] if len(own) == size else [f"{name}[{k}]" for k in own]
            first += size
        return tuple(names) or linear

    def for_model(self, ssm: Model) -> Bootstrap:
        """Return the filter of other parameters, at which less may be linear."""
        fk, data = copy.copy(self), self._series
        fk.ssm = ssm
        with suppress(NotLinear):
            for times in filter(None, (range(1), range(1, self.T))):
                Setup(ssm, data, self.guide.part, times)
            return fk
        with suppress(NotLinear):
            return RaoBlackwell(ssm, data)
        return Bootstrap(ssm, data)

    def take_step(self, smc: Filter) -> Array:
        """Move a resampled `SMC`, and return the log-weights."""
        if smc.t == 0:
            self._check(smc)
        steps = CollapsedPass(smc.next_move(), range(smc.t, smc.t + 1), smc.Xp, True)
        return steps.move_by_calls(smc, new_key())

    def _check(self, smc: Filter) -> None:
        if smc.qmc:
            raise ValueError("RaoBlackwell takes no qmc. Leave that option out.")
        for each in collectors_of(smc):
            is_stock = type(each).__module__ == collectors.__name__
            if hasattr(each, "kernel_class") or (
                is_stock and type(each) not in FORGETFUL
            ):
                raise ValueError(
                    f"{type(each).__name__} cannot follow RaoBlackwell, whose states "
                    "are not drawn from their ancestors'. Keep a history, such as "
                    "store_history=50, and call pb.smooth(pf)."
                )
        require_memory(
            8.0 * smc.N * width_of(self.guide.part) * (min(depth_of(smc), self.T) + 2),
            f"{smc.N} Kalman filters",
            "Lower N, or keep a shorter history.",
        )

    def _refuse(self, *args: Any) -> NoReturn:
        raise TypeError(
            "RaoBlackwell keeps a Kalman filter beside each particle, so it runs only "
            "in pb.SMC, and is smoothed only by pb.smooth and pb.ffbs_*."
        )

    M0 = M = Gamma0 = Gamma = logG = logpt = _refuse  # type: ignore[assignment]
