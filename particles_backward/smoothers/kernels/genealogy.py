"""Genealogy tracking (Kitagawa, 1996): keep the filter's own ancestor."""

from ...base.structs import Routine
from ..blocks.step import DONE, Step
from .compiled import CompiledKernel


@Routine
def _keep(step: Step, start: int, stop: int) -> int:
    for i in range(step.n):
        step.ancestors[i] = step.own[i]
    return DONE


class GenealogyKernel(CompiledKernel):
    """It costs nothing and needs no density, but its paths coalesce."""

    stages = (_keep,)
    needs_density, leaves_genealogy, advice = False, False, None
