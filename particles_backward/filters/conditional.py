"""Conditional SMC (Andrieu, Doucet and Holenstein, 2010)."""

from typing import Any

import numpy as np
from particles import mcmc
from particles import state_space_models as ssms

from ..base.arrays import Array, joined
from ..reading.data.series import Series
from .feynman_kac import Bootstrap, GuidedPF
from .move import Move, pinned
from .smc import SMC

# These have the same laws as the stock classes, and can be compiled.
COMPILED_FORMS = {ssms.Bootstrap: Bootstrap, ssms.GuidedPF: GuidedPF}


class CSMC(mcmc.CSMC, SMC):
    """A particle filter in which one path, `xstar`, survives every resampling.

    A path drawn from its history, by its genealogy or by any of our smoothers, leaves
    the smoothing law invariant for any N. A model that can be traced runs compiled.

    Parameters
    ----------
    fk : particles.FeynmanKac
    N : int
    ESSrmin : float
    xstar : sequence of T states
    """

    def __init__(
        self, fk: Any = None, N: int = 100, ESSrmin: float = 0.5, xstar: Any = None
    ) -> None:
        if type(fk) in COMPILED_FORMS:
            fk = COMPILED_FORMS[type(fk)](fk.ssm, fk.data)
        if xstar is None or len(xstar) != fk.T:
            raise ValueError(f"xstar must hold a state for each of the {fk.T} times.")
        options = {"resampling": "conditional", "store_history": True, "collect": "off"}
        SMC.__init__(self, fk=fk, N=N, ESSrmin=ESSrmin, **options)
        self.xstar = xstar

    def generate_particles(self) -> None:
        """Draw the initial states."""
        SMC.generate_particles(self)
        star, shape = _as_array(self.xstar), self.X.shape[1:]
        if star.size != len(star) * self.X[0].size:
            raise ValueError(
                f"The states of xstar have shape {star.shape[1:]}, not {shape}."
            )
        self._star = Series(star.reshape(len(star), *shape))
        self.X = pinned(self._star.values[0], self.X)

    def resample_move(self) -> None:
        """Resample if it is time to, and move."""
        SMC.resample_move(self)
        self.X = pinned(self._star.values[self.t], self.X)

    def warn_if_collapsed(self) -> None:
        """Do not: its paths have their law for any N."""

    def next_move(self) -> Move:
        """See `SMC.next_move`."""
        return SMC.next_move(self)._replace(path=self._star)


def _as_array(path: Any) -> Array:
    """Stack a path whose named states may list their fields in different orders."""
    if isinstance(path, np.ndarray) or not np.asarray(path[0]).dtype.names:
        return np.asarray(path)
    return joined([np.asarray(state)[None] for state in path])
