"""A proof, from a program's instructions, that it is affine in its inputs."""

from . import interpreter as ops
from .program import Program


def is_affine(program: Program) -> bool:
    """Tell whether it only scales and adds its inputs."""
    constant: set[int] = set()  # the registers that hold one number for all particles
    for op, out, _, b, *_ in program.code.tolist():
        scales = op in (ops.AFFINE, ops.AXPY) or (op == ops.DIVIDE and b in constant)
        if not (scales or op == ops.FILL):
            return False
        constant = constant - {out} if scales else constant | {out}
    return True
