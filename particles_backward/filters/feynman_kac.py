"""Feynman-Kac models that are faster than their namesakes and accept gaps."""

from collections import deque
from collections.abc import Sized
from typing import Any

import numpy as np
from particles import distributions as dists
from particles import state_space_models as ssms

from ..base import legacy
from ..base.arrays import Array, coordinates
from ..base.interfaces import Labels
from ..reading.calls import methods
from ..reading.calls.errors import dated
from ..reading.calls.forward import follows
from ..reading.data.cells import is_pandas
from ..reading.data.series import HoldsSeries, Series
from ..reading.data.taken import taken_by
from ..reading.facts.changes import note_model
from ..reading.facts.placing import read_for
from ..reading.laws.dispatch import ppf
from .move import Guide, OwnProposal


class Bootstrap(HoldsSeries, ssms.Bootstrap):
    """The bootstrap filter of a state-space model.

    It has the law of its namesake in `particles`, but not the same random stream.
    In `SMC`, a model that can be traced is filtered with no Python in a step.

    Parameters
    ----------
    ssm : particles.state_space_models.StateSpaceModel
    data : sequence, array, masked array, pandas.Series or pandas.DataFrame
        One row per time. NaN, None, NA and masked entries are missing. Rows with dates
        are put in their order, and dates that they leave out are gaps.

    Attributes
    ----------
    data : (T,) or (T, d) array
        A copy of the data. Assign to it to replace or extend them. A filter that has
        begun goes on only if the rows that it has taken are kept.
    time_index : pandas.Index or None
        The times of the rows of pandas data. Results carry it.
    """

    #: What `M` and `logG` do, for compiled passes.
    guide: Guide = Guide()

    time_index: Labels | None
    # The user's own list or table, which may grow in place, and its length when read.
    _source: Sized = ()
    _source_length = 0

    def __init__(self, ssm: Any = None, data: Any = None) -> None:
        if not isinstance(ssm, ssms.StateSpaceModel) and (
            isinstance(ssm, type) or not hasattr(ssm, "PX0")
        ):
            raise TypeError(
                f"ssm must be an instance of a state-space model, not {ssm!r}."
            )
        with dated(0, "PX0"):
            first = ssm.PX0()
        super().__init__(ssm=ssm, data=data)
        # The uniforms that SQMC draws for a particle. A StructDist claims to need one.
        if isinstance(first, dists.StructDist):
            self.du = coordinates(np.zeros(1, first.dtype)).size

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_data" in state:  # format 1
            state["_series"] = Series(state.pop("_data"))
        legacy.restore(self, state)
        if self._series.index is None:  # formats 1 and 2 kept it beside the series
            self._series.index = self.time_index
        if "_source_length" not in state:  # formats 1 to 4
            self._source_length = len(self._series)

    @property
    def data(self) -> Array:
        """The observations."""
        return self._series.values

    @data.setter
    def data(self, data: Any) -> None:
        self._series = read_for(self.ssm, [] if data is None else data)
        self.time_index = self._series.index
        self._source = data if isinstance(data, list | deque) or is_pandas(data) else ()
        self._source_length = len(self._source)

    @property
    def isAPF(self) -> bool:
        """Whether this is an auxiliary filter; the parent's test calls ``dir``."""
        return hasattr(self, "logeta")

    def done(self, smc: Any) -> bool:
        """Tell whether the data have run out. Any SMC class asks before each step."""
        is_done, taken = smc.t >= self.T, taken_by(smc, self._series)
        if is_done or taken.series is not self._series:
            taken.require_kept(self._series, smc.t)
        if is_done and len(self._source) > self._source_length:
            raise ValueError(
                f"Your own data have grown to {len(self._source)} rows, and the "
                f"filter has a copy of the first {self._source_length}. Assign them to "
                "fk.data again, or pass the new rows to pf.update on a pb.SMC. To "
                "leave those out, make the filter from a copy."
            )
        if not is_done:
            taken.note(smc.t)
            note_model(smc)
        return is_done

    def time_to_resample(self, smc: Any) -> bool:
        """Tell whether the weights are uneven, or a new unit of a panel begins."""
        restarts = self._series.restarts
        return super().time_to_resample(smc) or (
            restarts is not None and restarts[smc.t]
        )

    def M0(self, N: int) -> Array:
        """Draw `N` initial states."""
        return methods.move(self.ssm, None, 0, None, N)

    @follows("PX")
    def M(self, t: int, xp: Array) -> Array:
        """Move the states `xp` to time `t`."""
        return methods.move(self.ssm, None, t, xp, len(xp))

    def Gamma0(self, u: Array) -> Array:
        """Turn uniforms into initial states, for SQMC."""
        return ppf(self.ssm.PX0(), u)

    def Gamma(self, t: int, xp: Any, u: Array) -> Array:
        """Turn uniforms into states at time `t`, for SQMC."""
        with dated(t, "PX"):
            return ppf(methods.transition(self.ssm, t, xp), u)

    @follows("PX")
    def logG(self, t: int, xp: Array | None, x: Array) -> Array:
        """Return the log-likelihood of what was observed at time `t`."""
        return methods.log_observation(self.ssm, self._series, t, xp, x)


class GuidedPF(Bootstrap, ssms.GuidedPF):
    """The guided filter of a model that defines ``proposal0`` and ``proposal``.

    Parameters and attributes are those of `Bootstrap`. Where an observation is wholly
    or partly missing, particles move by the model's transition instead.
    """

    guide = OwnProposal()

    def M0(self, N: int) -> Array:
        """Draw `N` initial states."""
        return methods.move(self.ssm, self._series, 0, None, N)

    @follows("proposal")
    def M(self, t: int, xp: Array) -> Array:
        """Move the states `xp` to time `t`."""
        return methods.move(self.ssm, self._series, t, xp, len(xp))

    def Gamma0(self, u: Array) -> Array:
        """Turn uniforms into initial states, for SQMC."""
        return ppf(methods.proposal(self.ssm, self._series, 0, None), u)

    def Gamma(self, t: int, xp: Array, u: Array) -> Array:
        """Turn uniforms into states at time `t`, for SQMC."""
        with dated(t, "the proposal"):
            return ppf(methods.proposal(self.ssm, self._series, t, xp), u)

    @follows("proposal")
    def logG(self, t: int, xp: Array | None, x: Array) -> Array:
        """Return the log importance weights at time `t`."""
        return methods.log_guided_weight(self.ssm, self._series, t, xp, x)
