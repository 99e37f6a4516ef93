"""A move as a function of normal noise z that is given to it.

`Given` noise makes the true move, so a law for z steers it. `Smooth` noise makes one
that is near it and has no steps, to learn from.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike
from particles import distributions as dists
from scipy import special

from ...base.arrays import Array, floating
from ...base.interfaces import Law, Model
from ...tracing import Noise, spread
from ..laws import gaussian
from ..laws.chances import chance_of
from ..laws.dispatch import draw, parts
from ..laws.families import FAMILIES
from ..laws.moves import CannotSteer, in_order, refusal
from ..laws.parameters import density_family, sampler_family
from ..laws.ranges import TINY
from ..laws.substeps import count_substeps, is_stepwise, take_substep
from . import methods
from .errors import dated

_STEERABLE = {kind for kind, rules in FAMILIES.items() if rules.draw}
_STEERABLE |= {*gaussian.NORMALS, dists.Dirac, dists.IndepProd, dists.StructDist}
_CHOICES = {dists.Mixture, dists.Categorical}

# Below this variance a count is mostly zero, and a normal law's skewness is no guide.
_FEW = 0.5


class Given(Noise):
    """Noise whose first normals are the rows of `z`. All else comes from the key.

    Each `Mixture` or `Categorical` in turn takes the outcome that it `aims` at, if that
    has any chance, and else is drawn.

    Attributes
    ----------
    places : dict
        The row of `z` that each stream has taken, in the order of the first use.
    log_weights : list
        The log-density of each draw's true law over that of the one it was given.
    choices : list
        The chances and the outcome of each such choice.
    """

    def __init__(
        self,
        n: int,
        key: int,
        z: Array | Sequence[Array] = (),
        aims: Sequence[Any] = (),
    ) -> None:
        super().__init__(n, key)
        self.z, self.aims = z, aims
        self.places: dict[int, int] = {}
        self.log_weights: list[Array] = []
        self.choices: list[tuple[Array, Array]] = []

    def normal(self, d: int | None = None) -> Array:
        """See `Noise.normal`."""
        if d:
            return np.stack([self.normal() for _ in range(d)])
        row = self.places.setdefault(self._streams, len(self.places))
        if row >= len(self.z):
            return self.beyond()
        self._streams += 1
        return self.z[row].copy()

    def beyond(self) -> Array:
        """Return a normal for which `z` has no row."""
        return super().normal()

    def uniform(self) -> Array:
        """See `Noise.uniform`."""
        return np.minimum(special.ndtr(self.normal()), 1 - 2.0**-53)

    def outcome(self, p: Array, edges: Array, total: Array) -> Array:
        """See `Noise.outcome`. It takes no z."""
        chosen = (edges <= (super().uniform() * total)[:, None]).sum(axis=1)
        if len(self.choices) < len(self.aims):
            aim = spread(self.aims[len(self.choices)], self.n)
            chosen = np.where(chance_of(aim, p) > 0, aim, chosen)
        self.choices.append((p, chosen))
        return chosen

    def log_insistence(self, aims: Sequence[int]) -> Array | float:
        """Return the log-chance of its outcomes under some `aims`, over their own."""
        total: Array | float = 0.0
        for aim, (p, chosen) in zip(aims, self.choices):
            chance = chance_of(spread(aim, self.n), p)
            log = np.where(chosen == aim, -np.log(np.maximum(chance, TINY)), -np.inf)
            total = total + np.where(chance > 0, log, 0.0)
        return total

    def tail(self) -> tuple[Array, Array]:
        """See `Noise.tail`. It is accurate however far out z lies."""
        z = self.normal()
        return np.sign(z), special.log_ndtr(-abs(z)) + np.log(2.0)

    def student(self, df: Array) -> Array:
        """Stretch z to nearly Student's law, and make up the rest with a weight.

        The quantile would cost far more. With this `width` the weight is
        flat to fourth order in z, and falls in the tails.
        """
        z, width = self.normal(), np.maximum(df - 0.5, df / 2)
        y = np.maximum(z * z / width, 1e-300)
        square = np.expm1(y)  # t**2 / df
        constant = 0.5 * np.log(2 * np.pi / width) - special.betaln(0.5, df / 2)
        slope = 0.5 * np.log(y / square) + y
        self.log_weights.append(constant + slope + (z * z - (df + 1) * y) / 2)
        return np.sign(z) * np.sqrt(df * square)


class First(Given):
    """Noise for the initial states, which a vague prior may put far in its tail."""

    def gamma(self, shape: Array) -> Array:
        """Return the quantile at z, as in learning. A quick draw differs out there."""
        z = self.normal()
        tail = special.ndtr(-abs(z))
        low, high = special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)
        return np.where(z < 0, low, high)


class Smooth(Given):
    """Noise that gives each law's mean and spread, and real numbers for counts."""

    exact = False

    def beyond(self) -> Array:
        """Refuse, since a random one would make the move rough."""
        raise CannotSteer("The number of the model's draws is not fixed.")

    def gamma(self, shape: Array) -> Array:
        """Return the quantile at z: SciPy's is too slow for a filter's moves."""
        z = np.clip(self.normal(), -8.0, 8.0)
        return special.gammaincinv(shape, special.ndtr(z))

    def poisson(self, rate: Array) -> Array:
        """See `binomial`."""
        return self._count(rate, rate, 1.0)

    def binomial(self, n: Array, p: Array) -> Array:
        """Return the first terms of the expansion of Cornish and Fisher."""
        return self._count(n * p, n * p * (1 - p), 1 - 2 * p)

    def _count(self, mean: Array, variance: Array, skew: Array | float) -> Array:
        z, share = self.normal(), variance / (variance + _FEW)
        return mean + np.sqrt(variance) * z + share * skew * (z * z - 1) / 6

    def empty(self, dtype: DTypeLike) -> Array:
        """See `Noise.empty`. An outcome may serve as an index, so it stays whole."""
        return super().empty(dtype if self.aims else floating(np.dtype(dtype)))

    def outcome(self, p: Array, edges: Array, total: Array) -> Array:
        """Return the aim, whatever its chance."""
        if len(self.choices) == len(self.aims):
            return self.beyond()
        aim = min(self.aims[len(self.choices)], p.shape[-1] - 1)
        self.choices.append((p, aim + 0 * self.numbers()))
        return self.choices[-1][1]


def is_steerable(law: Law, choices: bool) -> bool:
    """Tell whether all of a law's draws come from our noise; its `choices` too."""
    chooses = any(density_family(part) in _CHOICES for part in parts(law))
    return _stranger(law, None) is None and (choices or not chooses)


def _stranger(law: Law, x: Array | None) -> Law | None:
    for part in parts(law, x):
        family = density_family(part)
        conditional = isinstance(part, dists.Cond)  # it is read once there are states
        if not conditional and (
            family is not sampler_family(part) or family not in _STEERABLE | _CHOICES
        ):
            return part
    return None


def require_steerable(ssm: Model, X: Any) -> None:
    """Raise `CannotSteer` unless the moves from states like `X` are of our noise."""
    if not count_substeps(ssm):
        with dated(1, "PX"):
            law = methods.transition(ssm, 1, X)
            part = _stranger(law, None) or _stranger(law, X)
            if part is not None:
                raise refusal(part)


def move_by(ssm: Model, s: int, x: Array | None, noise: Noise) -> Array:
    """Return the states after sub-step `s`; a move that has none is one sub-step."""
    if x is None:
        return draw(methods.transition(ssm, 0, None), noise)
    if is_stepwise(ssm, s):
        return take_substep(ssm, s, x, noise)
    with dated(s, "PX"):
        return draw(in_order(methods.transition(ssm, s, x), x.dtype.names or ()), noise)
