"""Models that move in sub-steps, each a function of its noise.

Sub-steps are numbered from 1, so that number ``t * nsteps`` ends at time t. The j-th
sub-step of a move, from 0, draws from the move's key plus j.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from particles import distributions as dists
from particles import state_space_models as ssms

from ...base.arrays import Array
from ...base.interfaces import Law, Model
from ...base.sampling import new_key
from ...tracing import Noise, consulted
from .parameters import function_of


class Starts(NamedTuple):
    """The `times` at which moves start, as an update has summed them for a `dt`."""

    dt: Array
    times: Array

    def are_of(self, dt: Array) -> bool:
        """Tell whether that is the very same memory, which nobody else can write to."""
        is_same = (dt.ctypes.data, len(dt)) == (self.dt.ctypes.data, len(self.dt))
        return is_same and not self.dt.flags.writeable


class Stepwise(ssms.StateSpaceModel):
    """What the filters need of a simulator."""

    nsteps: int
    summed_dt: Starts | None = None  # so that a step of a long stream sums nothing

    def PX(self, t: int, xp: Array) -> Law:
        """Return the law of the state at time `t`, which can be drawn from."""
        return self.law_of_substeps(t, xp)

    def law_of_substeps(self, t: int, xp: Array) -> "Substeps":
        """Return what `PX` does."""
        return Substeps(self, t, xp)

    def take_substep(self, s: int, x: Array, noise: Noise) -> Array:
        """Return the states after sub-step number `s`, in code that can be traced."""
        raise NotImplementedError

    def finish_move(self, x: Array) -> Array:
        """Return the last sub-step's states, as an observation sees them."""
        return x

    def finish_move_to(self, t: int, x: Array) -> Array:
        """Do the same, given the time of that observation."""
        return self.finish_move(x)


def read_gaps(dt: Any) -> float | Array:
    """Return the time between observations: one number, or one for each move."""
    gaps = np.array(dt)
    is_real = gaps.dtype.kind in "iuf" and gaps.ndim < 2
    if not (is_real and np.all((gaps > 0) & (gaps < np.inf))):
        raise ValueError(
            "dt must be a positive number, or an array of the T - 1 positive gaps "
            "between observations, as numbers in the model's unit of time. Put "
            "observations of one time in one row, with PY an IndepProd of their "
            "laws, and NaN where a time has fewer."
        )
    return gaps.astype(float) if gaps.ndim else float(gaps)


def count_substeps(ssm: Model) -> int:
    """Return a model's sub-steps in a move; zero if it has a `PX` of its own."""
    return ssm.nsteps if function_of(ssm, "PX") is Stepwise.PX else 0


@consulted
def is_stepwise(ssm: Model, t: int) -> bool:
    """Tell, in traced code at time `t`, whether a model moves in sub-steps."""
    return count_substeps(ssm) > 0


@consulted
def take_substep(ssm: Model, s: int, x: Array, noise: Noise) -> Array:
    """Call `Stepwise.take_substep`, in traced code."""
    return ssm.take_substep(s, x, noise)


@consulted
def finish_move(ssm: Model, t: int, x: Array) -> Array:
    """Call `Stepwise.finish_move_to`, in traced code."""
    return ssm.finish_move_to(t, x)


def substeps_to(t: int, nsteps: int) -> range:
    """Return the numbers of the sub-steps that lead to time `t`."""
    return substeps_over(range(t, t + 1), nsteps)


def substeps_over(times: range, nsteps: int) -> range:
    """Do the same for consecutive `times`."""
    return range((times.start - 1) * nsteps + 1, (times.stop - 1) * nsteps + 1)


class Substeps(dists.ProbDist):
    """The law of a move by sub-steps. It has no density."""

    def __init__(self, model: Model, t: int, xp: Array) -> None:
        self.model, self.t, self.xp = model, t, xp

    @property
    def dim(self) -> int:
        """The length of a state that is a vector, and else 1."""
        return self.xp[0].size

    @property
    def dtype(self) -> DTypeLike:
        """The type of the states that it starts from."""
        return self.xp.dtype

    def draw(self, n: int, key: int) -> Array:
        """Draw `n` states. Those of one row and one key share their noise."""
        x = self.starts(n)
        for j, s in enumerate(substeps_to(self.t, self.model.nsteps)):
            x = self.model.take_substep(s, x, Noise(n, key + j))
        return self.model.finish_move_to(self.t, x)

    def starts(self, n: int) -> Array:
        """Return the states that `n` draws start from."""
        xp = np.atleast_1d(self.xp)
        return np.broadcast_to(xp, (n, *xp.shape[1:]))

    def rvs(self, size: int | None = None) -> Array:
        """Draw a state for each one that it starts from."""
        return self.draw(size or len(np.atleast_1d(self.xp)), new_key())

    def ppf(self, u: Array) -> Array:
        """Draw at random. That is valid in SQMC, whose uniforms are too few."""
        return self.rvs(len(u))
