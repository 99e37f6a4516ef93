"""``logpdf`` and ``rvs`` for any distribution: by our rules, or else by its own."""

import functools
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

import numpy as np
from particles import distributions as dists

from ...base.arrays import Array, coordinates, quiet
from ...base.interfaces import Law
from ...base.sampling import new_key
from ...tracing import (
    Noise,
    is_traced,
    refuse_to_trace,
    rests_on_rounding,
    roughly,
    rounds_as_numpy,
    spread,
)
from . import chances, gaussian
from .families import FAMILIES
from .own import Known
from .parameters import as_array, density_family, fitted, function_of, sampler_family
from .ranges import Unusual
from .substeps import Substeps

_COMPOSITE = (dists.IndepProd, dists.StructDist, dists.Mixture)
_WRAPPERS = (dists.TransformedDist, dists.MixMissing)
_MAY_BE_INVALID = (*_COMPOSITE, dists.Categorical, *gaussian.NORMALS)
_RULED = {*FAMILIES, *gaussian.NORMALS, *_COMPOSITE, dists.Dirac, dists.Categorical}


class NoDensityError(NotImplementedError):
    """The model's transition density cannot be computed."""

    def __init__(self, message: str | None = None) -> None:
        super().__init__(
            message
            or "This smoother needs the transition density, and the model gives none. "
            "Give the law that PX returns a logpdf, or your Feynman-Kac class a logpt. "
            "If the dynamics can only be simulated, run a coupled filter "
            "(pb.CoupledBootstrap or pb.CoupledSMC) and use pb.ITRC or pb.ffbs_coupled."
        )


def parts(dist: Law, x: Array | None = None) -> Iterator[Law]:
    """Yield a law and all that it is built from. Conditional fields need states `x`."""
    yield dist
    family = density_family(dist)
    if family is dists.StructDist:
        inner = [
            law(x) if callable(law) and x is not None else law
            for law in dist.laws.values()
        ]
    elif family in _COMPOSITE:
        inner = dist.dists if family is dists.IndepProd else dist.components
    else:
        inner = [dist.base_dist] if family and hasattr(dist, "base_dist") else []
    for law in inner:
        yield from parts(law, x)


def is_known(dist: Law, x: Array | None = None) -> bool:
    """Tell whether our rules cover all of a law's density."""
    return all(density_family(part) in _RULED for part in parts(dist, x))


def is_discrete(dist: Law) -> bool:
    """Tell whether `dist` is a stock law of integers, so that its density is <= 1."""
    if density_family(dist) is dists.IndepProd:
        return all(map(is_discrete, dist.dists))
    return isinstance(dist, dists.DiscreteDist) and density_family(dist) is not None


def factors(dist: Law, x: Array, n: int) -> Iterator[tuple[Law, Array]]:
    """Yield the laws that `dist` is the product of, each with its part of `x`."""
    family = density_family(dist)
    if family is dists.IndepProd:
        x = as_array(x, n, None)
        for k, law in enumerate(dist.dists):
            yield from factors(law, x[..., k], n)
    elif family is dists.StructDist:
        for name, law in dist.laws.items():
            yield from factors(law(x) if callable(law) else law, x[name], n)
    else:
        yield dist, x


def is_all_atoms(dist: Law) -> bool:
    """Tell whether a law that is no composite gives masses, as its type declares."""
    if density_family(dist) is dists.Dirac:
        return True
    return np.dtype(getattr(dist, "dtype", float)).kind in "iub"


def is_mixed(dist: Law) -> bool:
    """Tell whether a law is a `Mixture` of masses and densities."""
    if density_family(dist) is not dists.Mixture:
        return False
    simple = [law for law in parts(dist) if density_family(law) not in _COMPOSITE]
    return len(set(map(is_all_atoms, simple))) > 1


def count_atoms(dist: Law, x: Array, n: int) -> Array | float:
    """Return in how many coordinates each point of `x` lies on an atom of a law."""
    counts: list[Array | float] = []
    for law, part in factors(dist, x, n):
        if density_family(law) is dists.Mixture:
            each = [count_atoms(component, part, n) for component in law.components]
            counts.append(functools.reduce(np.maximum, each))
        elif is_all_atoms(law):
            counts.append(np.where(logpdf(law, part, n) > -np.inf, 1.0, 0.0))
    return sum(counts, 0.0)


def logpdf(dist: Law, x: Array, n: int) -> Array:
    """Return ``dist.logpdf(x)`` for `n` particles, given one point or one each."""
    family = density_family(dist)
    if family in _RULED:
        try:
            with _quiet(n):
                value = _ruled_logpdf(dist, family, x, n)
            if is_traced(n):
                return roughly(spread(value, n))
            return spread(value, n) if value.size == 1 else value
        except Unusual:
            pass
    if isinstance(dist, Known):
        return _one_each(dist.value, n)
    return _own(dist, n).logpdf(x)


def _one_each(value: Array | float, n: int) -> Array:
    """Return what a law of the user's own gave in a trace, as a float a particle."""
    try:
        logs = spread(fitted(value, n), n)
    except Unusual:
        refuse_to_trace(n, "a logpdf does not give one number for each particle")
        raise
    if is_traced(logs) and rests_on_rounding(logs):  # as `_place` asks of a Dirac law
        refuse_to_trace(n, "a logpdf compares a sum that NumPy may round otherwise")
    return logs


def _quiet(n: int) -> AbstractContextManager[None]:
    """Let rules compute with NaN and infinity in peace, as a trace does already."""
    return nullcontext() if is_traced(n) else quiet()


def _own(dist: Law, n: int) -> Law:
    """Return a law whose own method is about to run, which no trace can follow."""
    if is_traced(n):
        refuse_to_trace(n, f"this {type(dist).__name__} is not of a traced family")
    inner = dist
    while isinstance(inner, _WRAPPERS):
        inner = getattr(inner, "base_dist", None)  # type: ignore[assignment]
    if isinstance(inner, _MAY_BE_INVALID):  # `parts` is too slow for every step
        for part in parts(dist):
            chances.check_law(part)
            if {density_family(part), sampler_family(part)} & {*gaussian.NORMALS}:
                gaussian.require_symmetric(np.asarray(part.cov))
    return dist


def _ruled_logpdf(dist: Law, family: type | None, x: Array, n: int) -> Array:
    if family in FAMILIES:
        rules = FAMILIES[family]
        values = [fitted(getattr(dist, name), n) for name in rules.parameters]
        return rules.logpdf(fitted(x, n), *values)
    if family in gaussian.NORMALS:
        return gaussian.logpdf(dist, family, as_array(x, n), n)
    if family is dists.Dirac:
        return np.where(fitted(x, n, dtype=None) == _place(dist, n), 0.0, -np.inf)
    if family is dists.Categorical:
        p = chances.read(dist.p, n)
        return np.log(chances.chance_of(fitted(x, n), p))
    if family is dists.Mixture:
        return _mixture_logpdf(dist, x, n)
    if family is dists.IndepProd:
        x = as_array(x, n, None)
        return _total([logpdf(law, x[..., k], n) for k, law in enumerate(dist.dists)])
    laws = dist.laws.items()
    return _total(
        [logpdf(law(x) if callable(law) else law, x[k], n) for k, law in laws]
    )


def _mixture_logpdf(dist: Law, x: Array, n: int) -> Array:
    p, laws = chances.read(dist.pk, n), dist.components
    terms = [np.log(p[..., k]) + logpdf(law, x, n) for k, law in enumerate(laws)]
    if is_mixed(dist):  # at an atom, the components with a density count for nothing
        _check_declared(laws, x)
        counts = [count_atoms(law, x, n) for law in laws]
        most = functools.reduce(np.maximum, counts)
        terms = [np.where(k < most, -np.inf, term) for k, term in zip(counts, terms)]
    top = functools.reduce(np.maximum, terms, -1e300)  # finite, even if no term is
    return top + np.log(_total([np.exp(term - top) for term in terms]))


def _check_declared(laws: list[Law], x: Array) -> None:
    """Raise for a law of the user's own that has whole values and the default dtype."""
    for law in laws:
        default = getattr(law, "dtype", None) is dists.ProbDist.dtype
        said = "dtype" in vars(type(law)) or "dtype" in vars(law)
        own = density_family(law) is None and default and not said
        if own and np.all(np.floor(x) == x) and np.any(x):
            name = type(law).__name__
            raise ValueError(
                f"{name} is mixed with an atom, and may have masses or a density. If "
                f'it is a law of counts, set {name}.dtype = "int64", and else '
                '"float64".'
            )


def _total(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _place(dist: Law, n: int) -> Array:
    """Return where a Dirac law lies. All routes must agree on it to the last bit."""
    loc = fitted(dist.loc, n, dtype=None)
    if not rounds_as_numpy(loc):
        refuse_to_trace(loc, "a Dirac law lies at a sum that NumPy may round otherwise")
    return loc


def rvs(dist: Law, n: int, key: int | None = None) -> Array:
    """Return a sample with the law of ``dist.rvs(size=n)``, keyed by ``np.random``."""
    key = new_key() if key is None else key
    # The first test is three times as quick as the second, and this runs at every step.
    if isinstance(dist, Substeps) and function_of(dist, "rvs") is Substeps.rvs:
        return _own(dist, n).draw(n, key)
    return draw(dist, Noise(n, key))


def draw(dist: Law, noise: Noise) -> Array:
    """Return a draw for each particle: from the `noise`, if our rules cover the law."""
    family = sampler_family(dist)
    if family in _RULED:
        try:
            with _quiet(noise.n):
                return _ruled_draw(dist, family, noise)
        except Unusual:
            pass
    if isinstance(dist, Known):
        return dist.value
    return _own(dist, noise.n).rvs(size=noise.n)


def _ruled_draw(dist: Law, family: type | None, noise: Noise) -> Array:
    n = noise.n
    if family in FAMILIES:
        rules = FAMILIES[family]
        if rules.draw is None or dist.dim != 1:
            raise Unusual
        values = [fitted(getattr(dist, name), n) for name in rules.parameters]
        return roughly(rules.draw(noise, *values))
    if family in gaussian.NORMALS:
        return roughly(gaussian.draw(dist, family, noise))
    if family is dists.Dirac:
        return spread(_place(dist, n), n).copy()
    if family is dists.Categorical:
        return chances.choose(dist.p, noise)
    if family is dists.Mixture:
        which = chances.choose(dist.pk, noise)
        x, *others = (draw(law, noise) for law in dist.components)
        for k, other in enumerate(others, 1):
            x = np.where((which[:, None] if x.ndim > 1 else which) == k, other, x)
        return x
    if family is dists.IndepProd:
        return np.stack([draw(law, noise) for law in dist.dists], axis=1)
    x = noise.empty(dist.dtype)
    for name, law in dist.laws.items():
        x[name] = draw(law(x) if callable(law) else law, noise)
    return x


def ppf(dist: Law, u: Array) -> Array:
    """Return ``dist.ppf(u)``, which `particles` lacks for a `StructDist`."""
    named = sampler_family(dist) is dists.StructDist
    if not (named and function_of(dist, "ppf") is dists.ProbDist.ppf):
        return dist.ppf(u)
    x, columns, used = np.empty(len(u), dist.dtype), u.reshape(len(u), -1), 0
    for name, law in dist.laws.items():
        width = coordinates(x[name]).shape[1]
        own = columns[:, used] if x[name].ndim == 1 else columns[:, used : used + width]
        x[name] = ppf(law(x) if callable(law) else law, own)
        used += width
    return x
