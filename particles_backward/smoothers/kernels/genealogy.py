"""Genealogy tracking (Kitagawa, 1996): keep the filter's own ancestor."""

import numpy as np

from ...base.arrays import Array
from .protocol import Info, Kernel
from .step import Step


class GenealogyKernel(Kernel):
    """It costs nothing and needs no density, but its paths coalesce."""

    needs_density, advice = False, None

    def draw(self, step: Step, rng: np.random.Generator) -> tuple[Array, Info]:
        """See `Kernel.draw`."""
        return step.ancestors[None], Info()
