"""Trace a model's two equations, and lay them out for a `Bank`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...base.arrays import Array, coordinates
from ...base.checks import require_memory
from ...base.interfaces import Model
from ...reading.calls.equations import Form
from ...reading.data.series import Series
from ...reading.facts.linear_part import LinearPart, NotLinear, samples_for
from ...tracing import Slopes, Untraceable, trace
from ...tracing.program import code_of, reads_inputs
from .bank import LANES, SPARE, Bank, Equation


class Setup:
    """The traced equations at some `times`: the first, or any later ones.

    Going `backward`, the move weighs what it would draw.
    """

    def __init__(
        self,
        ssm: Model,
        data: Series,
        part: LinearPart,
        times: range,
        backward: bool = False,
    ) -> None:
        self.part, self.forms = part, part.later if times.start else part.first
        move, sight = self.forms.move._replace(is_backward=backward), self.forms.sight
        self.d, self.p = (coordinates(a[:1]).size for a in (part.states, data.values))
        d, p, z = self.d, self.p, part.linear
        self.places = (*z, *[k for k in move.normal or () if k not in z])
        normals = tuple(2 * d + k for k in self.places)
        in_sight = (*z, *[d + k for k in z], *range(2 * d, 2 * d + p))

        def traced(method: Any, form: Form, rows: int, slopes: Slopes) -> Any:
            samples = samples_for(form, part.states, rows)
            return trace(_bound(method, form), (ssm, data), times, samples, slopes)

        try:
            self.move = traced(Form.move, move, d, Slopes(self.places, (*z, *normals)))
            self.sight = traced(Form.sight, sight, p, Slopes(tuple(range(p)), in_sight))
        except Untraceable as obstacle:
            raise NotLinear(
                f"From t={times.start} on, the linear part cannot be integrated out: "
                f"{obstacle}. Make a new filter with pb.RaoBlackwell or pb.Bootstrap."
            ) from None

    def nanoseconds(self) -> float:
        """Return about what one pass of a filter costs a particle, as measured."""
        return 20.0 + 0.1 * (len(self.places) + self.p) ** 3 + 4 * width_of(self.part)

    def equations(self) -> tuple[Equation, Equation]:
        """Return the move and the observation, with registers of their own."""
        (move, sight), nz, p = self.forms, len(self.part.linear), self.p
        return (
            self._equation(self.move, move, self.d, nz, self.places, nz),
            self._equation(
                self.sight, sight, p, nz + len(self.places), range(p), 2 * nz
            ),
        )

    def bank(self) -> Bank:
        """Return one with room of its own."""
        nz = len(self.part.linear)
        size = nz + len(self.places) + self.p
        require_memory(
            8.0 * LANES * size**2, f"{nz} linear coordinates", "Use a smaller state."
        )
        return Bank(
            *(self.d, nz, width_of(self.part), *self.equations()),
            reads_inputs(self.sight.program, self.d),
            *(size, size, np.zeros((size, LANES)), np.zeros((size, size, LANES))),
            *(np.zeros((size, size), np.int64), np.zeros(size, np.int64)),
            *(np.zeros((SPARE + 1, LANES)), np.zeros(1, np.int64)),
        )

    def _equation(
        self,
        traced: Any,
        form: Form,
        normals: int,
        first: int,
        places: Sequence[int],
        sources: int,
    ) -> Equation:
        latents_in = 2 * self.d + normals
        values = latents_in + max(len(form.sizes), 1)
        return Equation(
            *(code_of(traced.program), len(form.sizes), latents_in, values),
            *(values + normals, values + len(traced.results), first, len(places)),
            *(np.array(places, np.int64), sources),
        )


@functools.cache  # a trace is known by its function
def _bound(
    method: Callable[..., list[Array]], form: Form
) -> Callable[..., list[Array]]:
    return functools.partial(method, form)


def width_of(part: LinearPart) -> int:
    """Return the floats in a particle: see `Bank`."""
    d, nz = coordinates(part.states).shape[1], len(part.linear)
    return d + nz + nz * (nz + 1) // 2 + sum(len(form.sizes) for form in part.later)
