"""The three routes from a model to a compiled `Density`, and the choice among them."""

from collections.abc import Callable
from typing import Protocol

from ...base.arrays import Array
from ...base.structs import Packed
from ...reading.laws.locscale import LocScale
from ...tracing import Untraceable, slow_lines
from ..blocks.clouds import Window
from ..blocks.step import NO_FUNCTION, Density
from . import functions, laws
from .model import BackwardModel
from .programs import trace_ceilings, trace_law, trace_weights

# Calling the model on chosen pairs beats calling it on all N particles when the
# pairs are this many times fewer. Likewise, a law pays from this many whole rows on.
_FEW = 8


class Needs(Protocol):
    """What a kernel asks of a density."""

    needs_density: bool
    needs_bound: bool
    needs_rows: bool
    ndraws: int


class Route:
    """A density, of which each thread has a copy for its scratch space."""

    calls_python = False
    #: Whether it also serves the later steps of the block.
    lasts = True

    def __init__(self, build: Callable[[], Density]) -> None:
        self._build = build
        self._copies: dict[int, Packed] = {}

    def address(self, thread: int) -> int:
        """Return where a thread's copy is."""
        if thread not in self._copies:
            self._copies[thread] = Packed(self._build())
        return self._copies[thread].address


class _Opaque(Route):
    calls_python = True


class _CalledLaw(Route):
    """The `law` of one step, from a call to the model on all the ancestors."""

    lasts = False
    law: LocScale

    def __init__(self, sizes: tuple[int, int, bool]) -> None:
        self._sizes = sizes
        self._tables: dict[tuple[int, ...], tuple[laws.AncestorLaws, Packed]] = {}

    def address(self, thread: int) -> int:
        law = self.law
        key = thread, law.is_diagonal, law.is_shared, *map(laws.is_gaussian, law.shapes)
        if key not in self._tables:
            table = laws.new_table(laws.form_of(law), *self._sizes)
            self._tables[key] = table, Packed(laws.density_of(table))
        table, density = self._tables[key]
        laws.fill_table(table, law)
        return density.address


_NO_DENSITY = Route(lambda: Density(NO_FUNCTION, NO_FUNCTION, None))


class Routes:
    """The densities that one kernel gets, for `N` ancestors and `n` targets."""

    def __init__(
        self, model: BackwardModel, needs: Needs, window: Window, N: int, n: int
    ) -> None:
        self.model, self.needs, self.window = model, needs, window
        self._traced: Route | None = None
        self._given = model.given and Route(model.given)
        self._times = range(0)
        self._sizes = N, n, needs.needs_rows or needs.needs_bound
        self._called_law = _CalledLaw(self._sizes)
        self._observed: dict[int, bool] = {}  # at the latest time
        self._opaque = _Opaque(
            _by_calls(model, window, self._observed, needs.ndraws * n)
        )
        self._wants_law = needs.needs_bound or (needs.needs_rows and n >= _FEW)
        self._tries_law = self._wants_law or _FEW * needs.ndraws * n >= N

    def trace(self, times: range, Xp: Array, X: Array) -> None:
        """Trace the density for some `times`, given a few of the filter's moves."""
        model = self.model
        if not (self.needs.needs_density and times) or model.obstacle:
            return
        try:
            with slow_lines() as remarks:
                self._traced, self._times = Route(self._trace(times, Xp, X)), times
            model.obstacle = next(iter(remarks), None)
            model.route, model.traced_from = "traced", times.start
        except Untraceable as refusal:
            model.obstacle = str(refusal)

    def _trace(self, times: range, Xp: Array, X: Array) -> Callable[[], Density]:
        model, sizes = self.model, self._sizes
        if self._wants_law and (found := trace_law(model, times, X)):
            program, form = found
            return lambda: laws.density_of(laws.new_table(form, *sizes, program))
        values, bound = trace_weights(model, times, Xp, X), None
        if self.needs.needs_bound:
            bound = trace_ceilings(model, times, Xp, X)
        return lambda: Density(
            functions.traced(values),
            functions.traced(bound) if bound else NO_FUNCTION,
            prepare=None,
        )

    def at(self, k: int, by_calls: bool) -> Route:
        """Return the quickest valid route for the k-th step of the window."""
        if self._given:
            return self._given
        if not self.needs.needs_density:
            return _NO_DENSITY
        model, t = self.model, self.window.clouds.first + k
        if self._traced and t in self._times and not by_calls:
            return self._traced
        self._observed.clear()
        if self._tries_law:
            Xp, X = self.window.states(k)
            observed = model.factor is not None and model.uses_xp(t, Xp, X)
            self._observed[t] = observed
            if not observed and (law := model.locscale(t, Xp, X)):
                model.note_route(t, "called")
                self._called_law.law = law
                return self._called_law
            # Only a bound or whole rows are worth another call that may be in vain.
            self._tries_law = observed or self._wants_law
        self._opaque.lasts = not self._tries_law
        return self._opaque


def _by_calls(
    model: BackwardModel, window: Window, observed: dict[int, bool], pairs: int
) -> Callable[[], Density]:
    """Return what builds a density that calls the model on each batch of pairs."""

    def on_pairs(
        func: Callable[[int, bool, Array, Array], Array | None],
    ) -> functions.Answer:
        def answer(t: int, xp: Array, x: Array) -> Array | None:
            if t not in observed:
                observed.clear()
                observed[t] = model.uses_xp(t, *window.states(t - window.clouds.first))
            values = func(t, observed[t], xp, x)
            return None if values is None else values[:, None]

        return answer

    return lambda: Density(
        functions.called(on_pairs(model.log_weight), window, pairs),
        functions.called(on_pairs(model.log_ceilings), window, pairs),
        prepare=None,
    )
