"""What we ask of the objects that come from `particles`, pandas or the user.

None of them has types of its own. Code that can be traced is annotated as it runs on
real values, which its stand-ins imitate. A NumPy number counts as an `Array`.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any, Protocol, TypeAlias

import numpy as np

from .arrays import Array

#: The name of a panel's unit. A lone series has None.
Unit: TypeAlias = Hashable

#: Those of matplotlib and pandas, which are slow to import, and so are not for this.
Axes: TypeAlias = Any
DataFrame: TypeAlias = Any


class _Open(Protocol):
    """It may have further attributes, such as its parameters."""

    def __getattr__(self, name: str) -> Any: ...


class Law(_Open, Protocol):
    """A distribution. Its parameters may have a row for each particle."""

    def logpdf(self, x: Array) -> Array:
        """Return the log-density at one point, or at one for each particle."""

    def rvs(self, size: int | None = None) -> Array:
        """Draw from it."""


class Model(_Open, Protocol):
    """A state-space model."""

    def PX0(self) -> Law:
        """Return the law of the first state."""

    def PX(self, t: int, xp: Array) -> Law:
        """Return the law of the state at `t`, given the one before."""

    def PY(self, t: int, xp: Array | None, x: Array) -> Law:
        """Return the law of the observation at `t`."""


#: It makes a model from parameters that are given by name.
ModelClass: TypeAlias = Callable[..., Model]


class FeynmanKac(_Open, Protocol):
    """The moves and the weights of a filter. Most have an ``ssm`` and ``data``."""

    def M(self, t: int, xp: Array) -> Array:
        """Move the states `xp` to time `t`."""

    def logG(self, t: int, xp: Array | None, x: Array) -> Array:
        """Return the log-weights of some moves."""


class Weights(Protocol):
    """The weights of one time."""

    lw: Array
    W: Array
    ESS: float
    log_mean: float


class Filter(_Open, Protocol):
    """A `particles.SMC`, at time `t`."""

    fk: FeynmanKac
    N: int
    t: int
    X: Array
    A: Array | None
    wgts: Weights

    def __next__(self) -> None: ...


class Labels(_Open, Protocol):
    """A name for each time: a pandas index, or an array."""

    dtype: np.dtype[Any]

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Any]: ...

    def __getitem__(self, rows: Any) -> Any: ...
