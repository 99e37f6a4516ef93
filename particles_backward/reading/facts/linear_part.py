"""Prove which coordinates of a model are linear and Gaussian, given the others.

The variables are the coordinates of the state, and the normals that move them. Each
operation that bends a variable, or multiplies two, forces some to be held. A normal
that is held is drawn, so its coordinate and all that leads to it are held too.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, common_type, converted, coordinates
from ...base.interfaces import Model
from ...base.sampling import global_stream
from ...tracing import Bend, Flow, Untraceable, describe_line, flow_of
from ..calls import methods
from ..calls.equations import FRESH, Factor, Form, Latents, MoveReader, read_sight
from ..data.series import Series
from ..laws.substeps import count_substeps

#: Beyond this many, the matrices of a trace would take gigabytes.
MOST_COORDINATES = 300

# Ways of holding one side of each product that are compared. Each product with
# coordinates on both sides doubles them, and past this the best so far is kept.
_WAYS = 1000

# A variable is one of these kinds, and the number of a coordinate.
_STATE, _NORMAL, _FIRST_NORMAL, _SEEN_NORMAL = range(4)
Variables = frozenset[tuple[int, int]]


class NotLinear(ValueError):
    """A model has no part that can be integrated out."""


class Equations(NamedTuple):
    """The forms of the move and of the observation, at the first time or later."""

    move: Form
    sight: Form


class LinearPart(NamedTuple):
    """The `linear` coordinates of a model, and how to read it."""

    linear: tuple[int, ...]
    states: Array  # a few, of a type that holds those of all times
    first: Equations
    later: Equations


def find_linear_part(ssm: Model, data: Series, wholly: bool = False) -> LinearPart:
    """Return the largest one, or raise `NotLinear`; also if it is not `wholly` so."""
    if count_substeps(ssm) or not methods.has_transition(ssm):
        raise NotLinear(
            "A model that is only simulated has no part that can be integrated out. "
            "Write its move as a PX of normal laws, or use pb.Bootstrap."
        )
    with global_stream(0), np.errstate(all="ignore"):
        first = methods.move(ssm, None, 0, None, 8)
        methods.log_observation(ssm, data, 0, None, first)  # it names faulty data
        later = methods.move(ssm, None, 1, first, 8)
        states = converted(later, common_type([first.dtype, later.dtype]))
        try:
            return _Proof(ssm, data, states, wholly).largest()
        except Untraceable as obstacle:
            raise NotLinear(
                f"No part of the model can be proved to be linear, since {obstacle}. "
                "Write that line with NumPy's arithmetic, or use pb.Bootstrap."
            ) from None


def samples_for(form: Form, states: Array, normals: int) -> list[Array]:
    """Return arguments on which an equation with so many `normals` can be tried."""
    latent = np.full((len(states), max(len(form.sizes), 1)), FRESH)
    return [states, states, np.ones((len(states), normals)), latent]


class _Proof:
    def __init__(self, ssm: Model, data: Series, states: Array, wholly: bool) -> None:
        self.ssm, self.data, self.states, self.wholly = ssm, data, states, wholly
        self.d, self.p = (coordinates(a[:1]).size for a in (states, data.values))
        self.bends: list[Bend] = []
        #: Each factor's normals, and what is held along with them.
        self.factors: list[tuple[Variables, Variables]] = []
        if max(self.d, self.p) > MOST_COORDINATES:
            raise NotLinear(
                f"A linear part is looked for in up to {MOST_COORDINATES} coordinates "
                "of the state and of the data. Cut the model into independent parts."
            )
        self.later = self._read(range(1, max(len(data), 2)), _NORMAL)
        self.first = self._read(range(1), _FIRST_NORMAL)

    def _read(self, times: range, kind: int) -> Equations:
        """Note the bends of both equations at some times, and return their forms."""
        ssm, X, d = self.ssm, self.states, self.d
        form = Form(np.dtype((X.dtype, X.shape[1:])), is_first=not times.start)
        some = sorted({times[0], times[len(times) // 2], times[-1]})
        xp, _, e, latent = samples_for(form, X, d)
        moves = [MoveReader(form, ssm, t, xp, None, e, latent) for t in some]
        move = form._replace(sizes=_longest(each.noise for each in moves))
        factors = dict.fromkeys(f for each in moves for f in each.factors)

        data = self.data
        if len(data) < times.stop:  # a filter may begin with one row
            data = Series(data.values.repeat(2, axis=0))
        noises, e = [Latents(len(X)) for _ in some], np.ones((len(X), self.p))
        for t, noise in zip(some, noises):
            read_sight(ssm, data, t, X if t else None, X, e, noise)
        sight = form._replace(sizes=_longest(noises))

        # Real calls can show that it is not wholly linear, and so spare the traces.
        self._give_up_if(move.sizes or sight.sizes)
        self._give_up_if(not all(factor.is_normal for factor in factors))
        self._give_up_if(any(np.ptp(noise.log_weight) != 0 for noise in noises))
        self._flow(sight.sight, sight, times, _SEEN_NORMAL, self.p, data)
        needs = self._flow(move.move, move, times, kind, d)
        for factor in factors:
            self._add_factor(factor, kind, needs)
        return Equations(move, sight)

    def _give_up_if(self, is_bent: object) -> None:
        if self.wholly and is_bent:
            raise NotLinear("The model is not wholly linear.")

    def _flow(
        self,
        func: Callable[..., Sequence[Any]],
        form: Form,
        times: range,
        kind: int,
        normals: int,
        data: Series | None = None,
    ) -> list[Variables]:
        """Return what each coordinate of an equation needs."""
        names = [(_STATE, k) for k in range(self.d)] * 2
        names += [(kind, k) for k in range(normals)]

        def named(inputs: Iterable[int]) -> Variables:
            return Variables(names[k] for k in inputs if k < len(names))

        samples = samples_for(form, self.states, normals)
        flow: Flow = flow_of(func, (self.ssm, data), times, samples)
        needs = list(map(named, flow.needs))
        self.bends += [Bend(tuple(map(named, b.sides)), b.line) for b in flow.bends]
        # The weight and the latent draws must not read what is integrated out.
        method = self.ssm.PY if data else self.ssm.PX
        code = getattr(method, "__code__", None)
        line = code and (code.co_filename, code.co_firstlineno)
        self.bends.append(Bend((Variables().union(*needs[normals:]),), line))
        self._give_up_if(any(all(bend.sides) for bend in self.bends))
        return needs

    def _add_factor(self, factor: Factor, kind: int, needs: list[Variables]) -> None:
        normals = Variables((kind, k) for k in factor.columns)
        states = [(_STATE, k) for k in factor.columns if kind == _NORMAL]
        along = normals.union(states, *[needs[k] for k in factor.columns])
        self.factors.append((normals, along))

    def _closed(self, held: Variables) -> Variables:
        """Add to some held variables all that they force."""
        while True:
            more = held.union(*[along for own, along in self.factors if own & held])
            if more == held:
                return held
            held = more

    def _linear(self, held: Variables) -> tuple[int, ...]:
        return tuple(k for k in range(self.d) if (_STATE, k) not in held)

    def _score(self, held: Variables) -> tuple[int, int]:
        is_valid = all(kind != _SEEN_NORMAL for kind, _ in held)
        return len(self._linear(held)) if is_valid else -1, -len(held)

    def _fewest_held(self) -> Variables:
        """Branch on the products, the better side first, and bound by the score."""
        forced = [bend.sides[0] for bend in self.bends if len(bend.sides) == 1]
        products = [bend.sides for bend in self.bends if len(bend.sides) == 2]
        pending, ways = [self._closed(Variables().union(*forced))], 0
        best: Variables | None = None
        while pending and (best is None or ways < _WAYS):
            held, ways = pending.pop(), ways + 1
            if best is not None and self._score(held) <= self._score(best):
                continue
            sides = next((s for s in products if all(v - held for v in s)), ())
            best = best if sides else held
            pending += sorted((self._closed(held | v) for v in sides), key=self._score)
        assert best is not None
        return best

    def largest(self) -> LinearPart:
        held = self._fewest_held()
        if not (linear := self._linear(held)):
            raise NotLinear(self._why_not())
        # A factor that has no bearing on the linear part is cheaper to draw by itself.
        needed = {(kind, k) for kind in (_NORMAL, _FIRST_NORMAL) for k in linear} - held
        needed |= {(_STATE, k) for k in linear}
        for normals, _ in self.factors:
            if not (more := self._closed(held | normals)) & needed:
                held = more

        def written(equations: Equations, kind: int) -> Equations:
            normal = tuple(k for k in range(self.d) if (kind, k) not in held)
            return equations._replace(move=equations.move._replace(normal=normal))

        first, later = written(self.first, _FIRST_NORMAL), written(self.later, _NORMAL)
        return LinearPart(linear, self.states, first, later)

    def _why_not(self) -> str:
        def bears(bend: Bend) -> bool:
            kinds = {kind for side in bend.sides for kind, _ in side}
            return bool(kinds & {_STATE, _NORMAL}) and all(bend.sides)

        lines = [bend.line for bend in self.bends if bend.line and bears(bend)]
        where = "; and at ".join(map(describe_line, list(dict.fromkeys(lines))[:3]))
        return (
            "No coordinate of the state is linear and Gaussian given the others. They "
            f"enter in another way, or have another law, at {where}. Use pb.Bootstrap "
            "or pb.smooth_series."
        )


def _longest(noises: Iterable[Latents]) -> tuple[int, ...]:
    longest = max(noises, key=lambda noise: len(noise.sizes))
    return tuple(longest.sizes)
