"""State-space models whose hidden state is moved by a step function."""

from typing import Any

import numpy as np

from ..base.arrays import Array, converted
from ..base.checks import MOST_SUBSTEPS, count
from ..base.sampling import new_key
from ..coupling.euler import time_after
from ..reading.laws.generator import Generator
from ..reading.laws.substeps import Stepwise, count_substeps, read_gaps
from ..tracing import Noise, call, indexable, is_traced


class Simulator(Stepwise):
    """A model whose state is simulated in small steps, and observed now and then.

    Subclass it and write ``PX0``, ``PY`` and `advance`. It is then an ordinary model of
    `particles`. Our filters compile it, couple it by common noise, and steer it.

    Parameters
    ----------
    nsteps : int, default 10
        Sub-steps between two observations.
    dt : float or (T - 1,) array, default 1
        The time between observations: ``np.diff(times)`` if they are uneven.
    **parameters
        Set as attributes, over ``default_params``.

    Attributes
    ----------
    counters : tuple of int or str
        The columns or fields of the state that restart from zero after each time of
        the data, such as the new cases since the last report.
    """

    nsteps: int = 10
    dt: Any = 1.0
    counters: tuple[int | str, ...] = ()

    def __init__(self, **parameters: Any) -> None:
        super().__init__(**parameters)
        self.nsteps = count("nsteps", self.nsteps, most=MOST_SUBSTEPS)
        self.dt = read_gaps(self.dt)

    def advance(self, t: float, x: Array, h: float, rng: Any) -> Array:
        """Return the states after one sub-step.

        Parameters
        ----------
        t : float
            The continuous time at its start. The first observation is at time 0.
        x : array
            The states, with one particle a row. It is a copy, and may be changed.
        h : float
            The length of the sub-step.
        rng
            It has the methods of `numpy.random.Generator` for the usual laws, and draws
            one value for each particle, even from scalar arguments.
        """
        raise TypeError(f"{type(self).__name__} needs a method advance(t, x, h, rng).")

    def coupled_transition(
        self, t: int, xp_a: Array, xp_b: Array
    ) -> tuple[Array, Array]:
        """Move pairs of states by the same noise, and return ``(x_a, x_b)``."""
        self._require_own_law()
        return self.couple_by_noise(t, xp_a, xp_b, new_key())

    def couple_by_noise(
        self, t: int, xp_a: Array, xp_b: Array, key: int
    ) -> tuple[Array, Array]:
        """Do the same, with the noise of a given `key`."""
        n = len(xp_a)
        return self.PX(t, xp_a).draw(n, key), self.PX(t, xp_b).draw(n, key)

    def take_substep(self, s: Any, x: Any, noise: Noise) -> Any:
        """See `Stepwise.take_substep`."""

        def run(advance: Any, s: Any, x: Any) -> Any:
            time, h = self._clock(s)
            return advance(time, x, h, Generator(noise, x, time))

        x = self._restart_counters(s, x)
        return self._checked(call(self.advance, s, x, copies=True, through=run), x)

    def _require_own_law(self) -> None:
        if not count_substeps(self):
            raise TypeError(
                f"{type(self).__name__} overrides PX, which the coupling of its "
                "sub-steps would ignore. Override coupled_transition to match."
            )

    def _clock(self, s: Any) -> tuple[Any, Any]:
        """Return the time at which sub-step `s` starts, and its length.

        NumPy's functions do this for all sub-steps of a trace at once.
        """
        done = np.subtract(s, 1)
        move, j = np.floor_divide(done, self.nsteps), np.remainder(done, self.nsteps)
        if np.ndim(self.dt) == 0:
            start, gap = np.multiply(move, self.dt), self.dt
        else:
            start, gap = self._uneven(move)
        h = np.divide(gap, self.nsteps)
        return time_after(start, j, h), h

    def _uneven(self, move: Any) -> tuple[Any, Any]:
        if not np.all(np.less(move, len(self.dt))):
            raise ValueError(
                f"dt holds {len(self.dt)} gaps, and none leads to t={move + 1}. It "
                "needs one between every two observations, and those of a forecast."
            )
        if self.summed_dt and self.summed_dt.are_of(np.asarray(self.dt)):
            return indexable(self.summed_dt.times)[move], self.dt[move]
        starts = np.zeros_like(self.dt)
        starts[1:] = np.cumsum(self.dt[:-1])
        return starts[move], self.dt[move]

    def _counters(self) -> Any:
        return self.counters

    def _restart_counters(self, s: Any, x: Any) -> Any:
        counters, names = self._counters(), x.dtype.names
        if not isinstance(counters, tuple | list):
            counters = (counters,)
        width = 1 if x.ndim == 1 else x.shape[1]
        if not all(k in (names or range(-width, width)) for k in counters):
            raise ValueError(
                f"counters must be among {list(names or range(width))}, not {counters}."
            )
        if not counters:
            return x
        kept = np.minimum(np.remainder(np.subtract(s, 1), self.nsteps), 1)
        x = x.copy()
        for k in counters:
            place = k if names else (...,) if x.ndim == 1 else (slice(None), k)
            x[place] = x[place] * kept
        return x

    def _checked(self, x: Any, like: Any) -> Any:
        """Return what `advance` did, if it is shaped like its argument."""
        names = like.dtype.names
        if not (
            isinstance(x, np.ndarray)
            and x.shape[1:] == like.shape[1:]
            and x.ndim == like.ndim
            and (is_traced(x.shape[0]) or len(x) == len(like))
            and set(x.dtype.names or ()) == set(names or ())
        ):
            found = (
                f"shape {x.shape}" if hasattr(x, "shape") else f"a {type(x).__name__}"
            )
            raise ValueError(
                f"advance returned {found}. It must return an array like x, of shape "
                f"{like.shape}. Change x and return it, or use np.stack([...], axis=1)."
            )
        return x if x.dtype.names == names else converted(x, like.dtype)
