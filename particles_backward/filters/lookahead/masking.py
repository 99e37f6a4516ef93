"""Keep a twisted filter's early values from passing for filtering estimates."""

from typing import Any

import numpy as np
from particles import collectors

from ...base.warning import warn
from ...reading.calls.forward import collectors_of

# These describe the algorithm, not the model, and are as true of a steered filter.
_HARMLESS = (collectors.ESSs, collectors.Rs_flags)


class Masked:
    """One of the collectors of `particles`, with NaN for all entries but the last."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner
        self.summary = inner.summary
        self.summary_name = inner.summary_name

    def collect(self, smc: Any) -> None:
        """Let it see the step, and blank what it noted."""
        self.inner.collect(smc)
        if smc.t + 1 < smc.fk.T:
            self.summary[-1] = _blank(self.summary[-1])


def _blank(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _blank(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_blank(item) for item in value]
    return np.full(np.shape(value), np.nan)[()]


def mask_early_values(smc: Any) -> None:
    """Wrap the collectors of a filter that is about to start."""
    everyone = collectors_of(smc)
    for k, collector in enumerate(everyone):
        kind = type(collector)
        if isinstance(collector, collectors.Paris):
            raise ValueError(
                "The bound that Paris takes from the model does not hold in a "
                "look-ahead filter. Use pb.ParisHybrid."
            )
        if kind in (*_HARMLESS, Masked) or hasattr(collector, "kernel_class"):
            continue
        if kind.__module__.startswith("particles."):
            everyone[k] = Masked(collector)
        else:
            warn(
                f"steered particles in {kind.__name__}",
                f"{kind.__name__} will see particles that are steered by later data. "
                "They follow the filtering law at the last time only. For the others, "
                "filter with pb.Bootstrap.",
            )
