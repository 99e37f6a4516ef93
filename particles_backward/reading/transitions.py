"""The compiled form of a model's transitions."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.probing import never_reads
from ..densities.compiled import LocScale
from . import locscale
from .laws import NoDensityError

# At small N, building a distribution costs more than all the rest of a backward step.
# So one call to PX serves as many stored times as fit in this many rows.
_ROWS = 2**14


class Transitions:
    """Calls ``ssm.PX``, ahead of a backward pass if given the `stored` particles."""

    def __init__(self, ssm: Any, stored: Sequence[Array] = ()) -> None:
        self.ssm = ssm
        self._steady = bool(stored) and never_reads(getattr(ssm, "PX", None), 0)
        self._stored = stored if self._steady and 2 * len(stored[0]) <= _ROWS else ()
        self._unknown = False  # a steady model's family is not worth a second look
        self._ahead: dict[int, LocScale] = {}

    def distribution(self, t: int, xp: Array) -> Any:
        """Return ``PX(t, xp)``."""
        try:
            return self.ssm.PX(t, xp)
        except NotImplementedError as error:
            raise NoDensityError from error

    def law(self, t: int, Xp: Array) -> LocScale | None:
        """Return the laws of moves from `Xp` as arrays; None for an unknown family."""
        if self._unknown:
            return None
        if self._stored and Xp is self._stored[t - 1]:
            if t not in self._ahead:
                self._read_ahead(t, len(Xp))
            if t in self._ahead:
                return self._ahead[t]
        law = locscale.read(self.distribution(t, Xp.copy()), len(Xp))
        self._unknown = law is None and self._steady
        return law

    def _read_ahead(self, t: int, N: int) -> None:
        first, law = max(t - _ROWS // N, 0), None
        Xp = np.concatenate(self._stored[first:t])
        # These include particles of weight zero, which the model may choke on.
        with suppress(Exception), np.errstate(all="ignore"):
            law = locscale.read(self.ssm.PX(t, Xp), len(Xp))
        if law is None:
            self._stored = ()
            return
        count = t - first
        fields = [_by_time(field, count) for field in law]
        self._ahead = dict(enumerate(map(LocScale, *fields), first + 1))


def _by_time(field: Any, count: int) -> Any:
    if getattr(field, "ndim", 0) == 2:
        return field.reshape(count, -1, field.shape[1])
    return [field] * count
