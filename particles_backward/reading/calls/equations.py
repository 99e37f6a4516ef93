"""A model as two equations that are affine in standard normals, given all other draws.

    x = move(xp, e, latent),    y = sight(xp, x, e, latent).

Each coordinate has its own normal in e. The latent draws are the outcomes of mixtures
and categories, and the scales of Student's laws. Factors that are not normal given
those are drawn or weighed as usual. All of it can be traced.
"""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from particles import distributions as dists
from scipy import special

from ...base.arrays import Array, coordinates
from ...base.interfaces import Law, Model
from ...tracing import KEY, Noise, spread
from ..data.series import Series
from ..laws import chances, gaussian
from ..laws.atoms import spiked_logpdf
from ..laws.dispatch import draw
from ..laws.moves import rows_of
from ..laws.own import Known
from ..laws.parameters import as_array, density_family, fitted, sampler_family
from . import methods
from .errors import dated
from .observations import log_likelihood

_NORMAL = {dists.Normal, dists.Student, *gaussian.NORMALS}

#: In the place of a latent value, it asks for a draw.
FRESH = -1.0
#: In the place of a latent draw's number of outcomes, it marks a scale.
SCALE = 0


class Latents(Noise):
    """Noise whose latent draws are `given`, unless they are `FRESH`.

    Attributes
    ----------
    normals : list of arrays
        Those of the factor that is being read; none if it is being drawn.
    sizes : list of int
        Each draw's number of outcomes.
    values : list of arrays
    log_weight : array or float
        The log-density of those that were given.
    """

    def __init__(self, n: int, given: Sequence[Array] = ()) -> None:
        super().__init__(n, KEY)
        self.given = given
        self.normals: Sequence[Array] = ()
        self.sizes: list[int] = []
        self.values: list[Array] = []
        self.log_weight: Any = 0.0

    def normal(self, d: int | None = None) -> Any:
        """See `Noise.normal`."""
        if not self.normals:
            return super().normal(d)
        return np.stack(self.normals) if d else self.normals[0]

    def weigh(self, logs: Array | float) -> None:
        """Add to the log-weight."""
        self.log_weight = self.log_weight + logs

    def _next(self, size: int) -> Array:
        k = len(self.sizes)
        self.sizes.append(size)
        return self.given[k] if k < len(self.given) else spread(FRESH, self.n)

    def outcome(self, p: Array, edges: Array, total: Array) -> Array:
        """See `Noise.outcome`. One that has no chance gives way to a draw."""
        given, drawn = self._next(p.shape[-1]), super().outcome(p, edges, total)
        chance = chances.chance_of(given, p)
        self.weigh(np.log(np.where(given == FRESH, 1.0, chance)))
        self.values.append(np.where(chance > 0, given, drawn))
        return self.values[-1].astype(np.int64)

    def student(self, df: Array) -> Array:
        """See `Noise.student`. Its latent draw is a gamma variable."""
        if not self.normals:
            return super().student(df)
        given, shape = self._next(SCALE), df / 2
        normals, self.normals = self.normals, ()
        self.values.append(g := np.where(given == FRESH, self.gamma(shape), given))
        density = (shape - 1) * np.log(g) - g - special.gammaln(shape)
        self.weigh(np.where(given == FRESH, 0.0, density))
        return normals[0] * np.sqrt(shape / g)

    def results(self, sizes: Sequence[int]) -> list[Array]:
        """Return a value for each of some `sizes`, and then the log-weight."""
        if self.sizes != list(sizes[: len(self.sizes)]):
            raise ValueError("Its mixtures or categories differ from time to time.")
        unused = self.given[len(self.sizes) : len(sizes)]
        for given, size in zip(unused, sizes[len(self.sizes) :]):
            if size != SCALE:  # the first outcome stands for all
                self.weigh(np.where(given > 0, -np.inf, 0.0))
        return [*self.values, *unused, spread(self.log_weight, self.n)]


def is_normal(law: Law, atoms: bool) -> bool:
    """Tell whether a law is normal given its latent draws, perhaps with `atoms`."""
    family = density_family(law)
    if family is not sampler_family(law):
        return False
    if family is dists.Mixture or family is dists.IndepProd:
        inner = law.components if family is dists.Mixture else law.dists
        return all(is_normal(each, atoms) for each in inner)
    return family in _NORMAL or (atoms and family is dists.Dirac)


def _affine(law: Law, e: Sequence[Array], noise: Latents) -> list[Array]:
    """Return the coordinates that such a law makes of the normals `e`."""
    family, n = density_family(law), noise.n
    if family is dists.Dirac:
        return [spread(fitted(law.loc, n), n)]
    if family is dists.IndepProd:
        return [_affine(each, [row], noise)[0] for each, row in zip(law.dists, e)]
    if family is dists.Mixture:
        which = chances.choose(law.pk, noise)
        rows, *others = (_affine(each, e, noise) for each in law.components)
        for k, other in enumerate(others, 1):
            rows = [np.where(which == k, *pair) for pair in zip(other, rows)]
        return rows
    noise.normals = e
    rows, noise.normals = rows_of(draw(law, noise)), ()
    return rows


class Factor(NamedTuple):
    """A factor of a law: its coordinates, and whether it `is_normal`."""

    columns: range
    is_normal: bool


class Form(NamedTuple):
    """How to read an equation.

    Attributes
    ----------
    normal : tuple of int, or None
        The coordinates of a move to write as affine; by default all that can be.
    sizes : tuple of int
        See `Latents.sizes`.
    is_backward : bool
        Whether the move weighs those parts of a given state that it would else draw.
    """

    dtype: np.dtype[Any]  # that of a state, with its shape
    is_first: bool
    normal: tuple[int, ...] | None = None
    sizes: tuple[int, ...] = ()
    is_backward: bool = False

    def move(
        self,
        ssm: Model,
        data: Series,
        t: int,
        xp: Array,
        x: Array,
        e: Array,
        latent: Array,
    ) -> list[Array]:
        """Return the coordinates of a new state, its latent draws, and its weight."""
        reader = MoveReader(
            self, ssm, t, xp, x if self.is_backward else None, e, latent
        )
        return [*reader.rows, *reader.noise.results(self.sizes)]

    def sight(
        self,
        ssm: Model,
        data: Series,
        t: int,
        xp: Array,
        x: Array,
        e: Array,
        latent: Array,
    ) -> list[Array]:
        """Do the same for y. Last come the data, which are NaN where it is weighed."""
        noise = Latents(x.shape[0], rows_of(latent))
        rows, seen = read_sight(
            ssm, data, t, None if self.is_first else xp, x, e, noise
        )
        return [*rows, *noise.results(self.sizes), *seen]


class MoveReader:
    """Goes through the `factors` of a move, and finds the `rows` of its new state."""

    def __init__(
        self,
        form: Form,
        ssm: Model,
        t: int,
        xp: Array,
        x: Array | None,
        e: Array,
        latent: Array,
    ) -> None:
        self.form, self.e = form, rows_of(e)
        self.noise = Latents(xp.shape[0], rows_of(latent))
        self.factors: list[Factor] = []
        with dated(t, "PX"):
            law = methods.transition(ssm, t, None if form.is_first else xp)
            new = self._read(law, form.dtype, 0, x)
        self.rows = [row.astype(float) for row in rows_of(new)]

    def _read(self, law: Law, dtype: np.dtype[Any], first: int, x: Any) -> Array:
        family, noise = sampler_family(law), self.noise
        if family is dists.StructDist and density_family(law) is family:
            new, firsts = noise.empty(dtype), dict(_first_columns(dtype))
            for name, field in law.laws.items():
                field = field(new) if callable(field) else field
                given = None if x is None else x[name]
                new[name] = self._read(field, dtype[name], first + firsts[name], given)
            return new
        if family is dists.IndepProd and density_family(law) is family:
            parts = [
                self._read(each, dtype.base, first + k, None if x is None else x[:, k])
                for k, each in enumerate(law.dists)
            ]
            return np.stack(parts, axis=1)
        columns = range(first, first + width_of(dtype))
        self.factors.append(
            Factor(columns, dtype.base.kind == "f" and is_normal(law, atoms=True))
        )
        return self._factor(law, self.factors[-1], bool(dtype.shape), x)

    def _factor(self, law: Law, factor: Factor, is_vector: bool, x: Any) -> Array:
        noise, wanted = self.noise, self.form.normal
        e = [self.e[k] for k in factor.columns]
        if factor.is_normal and (wanted is None or set(factor.columns) <= set(wanted)):
            rows = _affine(law, e, noise)
            return np.stack(rows, axis=1) if is_vector else rows[0]
        if wanted and set(factor.columns) & set(wanted):
            raise ValueError("A part of its move is no longer normal.")
        before, new = noise.log_weight, draw(law, noise)
        if x is not None:
            noise.log_weight, new = before + spiked_logpdf(law, x, noise.n), x
        if wanted is None:  # whatever the weight reads counts as not linear
            noise.weigh(sum(e))
        return new


def width_of(dtype: np.dtype[Any]) -> int:
    """Return the number of coordinates in a state, or in one of its fields."""
    return coordinates(np.zeros(1, dtype)).size


def _first_columns(dtype: np.dtype[Any]) -> Iterator[tuple[str, int]]:
    first = 0
    for name in dtype.names or ():
        yield name, first
        first += width_of(dtype[name])


def read_sight(
    ssm: Model, data: Series, t: int, xp: Any, x: Array, e: Array, noise: Latents
) -> tuple[list[Array], list[Array]]:
    """Return the coordinates of y, and the data. Other factors weigh the `noise`."""
    with dated(t, "PY"):
        law, given = methods.observed(ssm, data, t, xp, x)
        return _read_sight(law, data.values[t], given, t, rows_of(e), noise)


def _read_sight(
    law: Law, y: Array, given: Any, t: int, e_rows: list[Array], noise: Latents
) -> tuple[list[Array], list[Array]]:
    n = noise.n
    fields = [(law, y)]
    if y.dtype.names and density_family(law) is dists.StructDist:
        fields = [(law.laws[name], y[name]) for name in y.dtype.names]
    if all(is_normal(field, atoms=False) for field, _ in fields):
        rows, seen = list[Array](), list[Array]()
        for field, values in fields:
            seen += [spread(value, n) for value in as_array(values, n).ravel()]
            rows += _affine(field, e_rows[len(rows) : len(seen)], noise)
        return rows, seen
    rows, seen = ([spread(value, n)] * len(e_rows) for value in (0.0, np.nan))
    if density_family(law) is dists.IndepProd:
        law = copy.copy(law)
        vars(law)["dists"] = list(law.dists)
        for k, factor in enumerate(law.dists):
            if is_normal(factor, atoms=False):
                (rows[k],) = _affine(factor, e_rows[k : k + 1], noise)
                seen[k], law.dists[k] = spread(as_array(y, n).ravel()[k], n), Known(0.0)
    noise.weigh(log_likelihood(law, y, n, t, given))
    return rows, seen
