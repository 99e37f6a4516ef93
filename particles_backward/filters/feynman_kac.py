"""Feynman-Kac models that are faster than their namesakes and accept gaps."""

from typing import Any

import numpy as np
from particles import state_space_models as ssms

from ..base.arrays import Array
from ..reading.data import index_of, read_data
from ..reading.laws import logpdf, rvs
from ..reading.observations import log_likelihood


class Bootstrap(ssms.Bootstrap):
    """The bootstrap filter of a state-space model.

    It has the law of its namesake in `particles`, but not the same random stream.
    Known distribution families are sampled and evaluated in compiled code, and all
    others by their own methods.

    Parameters
    ----------
    ssm : particles.state_space_models.StateSpaceModel
    data : sequence, array, masked array, pandas.Series or pandas.DataFrame
        One row per time. NaN, None, NA and masked entries are missing.

    Attributes
    ----------
    data : (T,) or (T, d) array
        A copy of the data. Assign to it to replace or extend them.
    time_index : pandas.Index or None
        The index of pandas data. Results carry it.
    """

    def __init__(self, ssm: Any = None, data: Any = None) -> None:
        if not isinstance(ssm, ssms.StateSpaceModel) and (
            isinstance(ssm, type) or not hasattr(ssm, "PX0")
        ):
            raise TypeError(
                f"ssm must be an instance of a state-space model, not {ssm!r}."
            )
        super().__init__(ssm=ssm, data=data)

    @property
    def data(self) -> Array:
        """The observations."""
        return self._data

    @data.setter
    def data(self, data: Any) -> None:
        self._data = read_data([] if data is None else data)
        self.time_index = index_of(data)

    @property
    def isAPF(self) -> bool:
        """Whether this is an auxiliary filter; the parent's test calls ``dir``."""
        return hasattr(self, "logeta")

    def M0(self, N: int) -> Array:
        """Draw `N` initial states."""
        return rvs(self.ssm.PX0(), N)

    def M(self, t: int, xp: Array) -> Array:
        """Move the states `xp` to time `t`."""
        return rvs(self.ssm.PX(t, xp), len(xp))

    def logG(self, t: int, xp: Array | None, x: Array) -> Array:
        """Return the log-likelihood of what was observed at time `t`."""
        return log_likelihood(self.ssm.PY(t, xp, x), self._data[t], len(x), t)


class GuidedPF(Bootstrap, ssms.GuidedPF):
    """The guided filter of a model that defines ``proposal0`` and ``proposal``.

    Parameters and attributes are those of `Bootstrap`. Where an observation is wholly
    or partly missing, particles move by the model's transition instead.
    """

    def _guided(self, t: int) -> bool:
        y = self._data[t]
        return y.dtype.kind != "f" or not np.isnan(y).any()

    def _prior(self, t: int, xp: Array | None) -> Any:
        return self.ssm.PX(t, xp) if t else self.ssm.PX0()

    def _proposal(self, t: int, xp: Array | None) -> Any:
        if not self._guided(t):
            return self._prior(t, xp)
        data = self._data
        return self.ssm.proposal(t, xp, data) if t else self.ssm.proposal0(data)

    def M0(self, N: int) -> Array:
        """Draw `N` initial states."""
        return rvs(self._proposal(0, None), N)

    def M(self, t: int, xp: Array) -> Array:
        """Move the states `xp` to time `t`."""
        return rvs(self._proposal(t, xp), len(xp))

    def Gamma0(self, u: Array) -> Array:
        """Turn uniforms into initial states, for SQMC."""
        return self._proposal(0, None).ppf(u)

    def Gamma(self, t: int, xp: Array, u: Array) -> Array:
        """Turn uniforms into states at time `t`, for SQMC."""
        return self._proposal(t, xp).ppf(u)

    def logG(self, t: int, xp: Array | None, x: Array) -> Array:
        """Return the log importance weights at time `t`."""
        value = super().logG(t, xp, x)
        if not self._guided(t):
            return value
        prior = logpdf(self._prior(t, xp), x, len(x))
        return value + prior - logpdf(self._proposal(t, xp), x, len(x))


def proposal_of(fk: Any, t: int, xp: Array) -> Any:
    """Return the law by which a guided filter, ours or the stock one, moves."""
    if isinstance(fk, GuidedPF):
        return fk._proposal(t, xp)
    return fk.ssm.proposal(t, xp, fk.data)
