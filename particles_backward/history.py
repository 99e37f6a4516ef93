"""A filter's stored past, checked and read-only."""

from typing import Any

import numpy as np
import particles
from particles import smoothing

from .base.compiling import keep_freed_memory
from .filters.coupled import scheme_of
from .kernels.step import Generation
from .reading.backward import BackwardModel
from .reading.data import time_index_of


class History:
    """The history of a filter, or that history itself.

    A filter that has run part of the way is smoothed on the data so far.
    """

    def __init__(self, source: Any) -> None:
        self._hist = hist = _whole_history(source)
        self.T, self.N = len(hist.X), len(hist.wgts[0].lw)
        keep_freed_memory(self.N)
        self.model, self.scheme = BackwardModel(hist.fk, hist.X), scheme_of(hist)
        index = time_index_of(hist.fk)
        self.time_index = None if index is None else index[: self.T]
        for t, X in enumerate(hist.X):
            Generation.check(t, X, hist.wgts[t])  # the first fault is the cause
            if t and X is hist.X[t - 1]:
                raise ValueError(
                    f"At t={t} the filter's move returned its argument, and may have "
                    "overwritten the particles of t-1. Make M return a new array."
                )
            if X.shape != hist.X[0].shape:
                raise ValueError(
                    f"At t={t} the particles have shape {X.shape}, and at t=0 "
                    f"{hist.X[0].shape}. Make PX0 and PX give states of one shape."
                )
        self.state_shape = hist.X[0].shape[1:]
        self.dtype = np.result_type(*{X.dtype for X in hist.X})

    def generation(self, t: int) -> Generation:
        """Return the particles at time `t`."""
        hist = self._hist
        partners = hist.partners[t] if self.scheme == "itr" else None
        return Generation(t, hist.X[t], hist.A[t], hist.wgts[t], partners)


def _whole_history(source: Any) -> Any:
    is_filter = isinstance(source, particles.SMC)
    hist = source.hist if is_filter else source
    if not isinstance(hist, smoothing.ParticleHistory):
        partial = smoothing.RollingParticleHistory | smoothing.PartialParticleHistory
        if hist is not None and not isinstance(hist, partial):
            raise TypeError(
                f"Pass a particles.SMC object or its hist, not {type(source).__name__}."
            )
        kept = "no history" if hist is None else "only a partial or rolling history"
        raise ValueError(
            f"The filter kept {kept}, and offline smoothing needs all of it. Run it "
            "with store_history=True, or smooth online with a collector like pb.IMHP."
        )
    if not hist.X:
        raise ValueError("The filter has not been run. Call pf.run() first.")
    steps = {
        len(hist.X),
        len(hist.A),
        len(hist.wgts),
        *([source.t] if is_filter else []),
    }
    if len(steps) > 1 or len(hist.X) > getattr(hist.fk, "T", np.inf):
        raise ValueError(
            "The history does not match the filter's time: a step was interrupted, or "
            "run twice. Run a new filter."
        )
    return hist
