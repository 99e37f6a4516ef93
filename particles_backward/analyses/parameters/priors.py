"""A prior of `particles`, as a density on the free scale of its support."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from particles import distributions as dists

from ...base.arrays import Array, coordinates
from ...base.interfaces import Law, ModelClass
from ...base.sampling import global_stream
from ...reading.laws.dispatch import is_all_atoms, is_known, logpdf, parts
from ...reading.laws.families import FAMILIES, Bounds
from ...reading.laws.parameters import density_family, sampler_family
from .space import Space

# A value that turns up so many times, in so many draws, is an atom and not rounding.
_TIES, _TRIAL_DRAWS = 5, 2000


def _support(law: Law) -> Bounds:
    """Return bounds that hold a law. Within them, its density has the last word."""
    family = density_family(law)
    if family in FAMILIES:
        return FAMILIES[family].support(law)
    if family is dists.InvGamma:  # it has no row, since its own methods serve it
        return 0.0, np.inf
    if family is dists.IndepProd and law.dim > 1:
        low, high = np.transpose([_support(part) for part in law.dists])
        return low, high
    return -np.inf, np.inf


class Prior:
    """A `StructDist`, and the `space` of its parameters. A Dirac law fixes one."""

    def __init__(self, Model: ModelClass, prior: Any) -> None:
        if isinstance(prior, dict):
            prior = dists.StructDist(prior)
        if not isinstance(prior, dists.StructDist):
            raise TypeError(
                "prior must be a particles StructDist, with a law for each parameter "
                f"by name, not {type(prior).__name__}."
            )
        self.law = prior
        fixed = {
            name: law.loc
            for name, law in prior.laws.items()
            if density_family(law) is dists.Dirac
        }
        free = {k: law for k, law in prior.laws.items() if k not in fixed}
        if not free:
            raise ValueError("The prior leaves no parameter to sample.")
        # A StructDist takes every Dirac law for a scalar one.
        self.dtype = np.dtype(
            [
                (name, float, np.shape(fixed[name])) if name in fixed else (name, *rest)
                for name, *rest in prior.dtype
            ]
        )
        shapes = {name: self.dtype[name].shape for name in free}
        bounds = {name: _support(law) for name, law in free.items()}
        self.space = Space(Model, shapes, bounds, fixed)
        with global_stream(0):
            draws = self._draw(_TRIAL_DRAWS)
        for name, law in self._free_laws(draws):
            _require_density(name, law, draws[name])

    def _blank(self, n: int) -> Array:
        records = np.zeros(n, self.dtype)
        for name, value in self.space.fixed.items():
            records[name] = value
        return records

    def _free_laws(self, records: Array) -> Iterator[tuple[str, Law]]:
        """Yield each free parameter and its law, given those before it."""
        for name in self.space.shapes:
            law = self.law.laws[name]
            yield name, law(records) if callable(law) else law

    def _draw(self, n: int) -> Array:
        with np.errstate(all="ignore"):
            if sampler_family(self.law) is not dists.StructDist:
                return self.law.rvs(size=n)
            records = self._blank(n)
            for name, law in self._free_laws(records):
                records[name] = law.rvs(size=n)
        return records

    def sample(self, n: int) -> Array:
        """Draw up to `n` values of u: those that rounding has not put on a bound."""
        draws = self._draw(n)
        theta = np.hstack([coordinates(draws[name]) for name in self.space.shapes])
        u = self.space.free(theta)
        return u[np.isfinite(u).all(axis=1)]

    def log_density(self, u: Array) -> float:
        """Return the log-density of u, with the Jacobian; -inf outside the support."""
        return float(self._log_densities(u[None])[0])

    def log_densities(self, u: Array) -> Array:
        """Do the same for some rows. The user's own code gets them one by one."""
        if is_known(self.law):
            return self._log_densities(u)
        return np.array(list(map(self.log_density, u)))

    def _log_densities(self, u: Array) -> Array:
        theta, values = self.space.natural(u), np.full(len(u), -np.inf)
        inside = np.all((self.space.low < theta) & (theta < self.space.high), axis=1)
        if not (n := int(np.count_nonzero(inside))):
            return values
        records = self._blank(n)
        for name, value in self.space.named(theta[inside]).items():
            records[name] = value
        if density_family(self.law) is dists.StructDist:
            terms = [logpdf(law, records[k], n) for k, law in self._free_laws(records)]
        else:  # a subclass with a density of its own
            terms = [self.law.logpdf(records)]
        total = sum(np.reshape(term, (n, -1)).sum(axis=1) for term in terms)
        values[inside] = total + self.space.log_slopes(u[inside]).sum(axis=1)
        return np.where(np.isfinite(values), values, -np.inf)


def _require_density(name: str, law: Law, draws: Array) -> None:
    """Raise if a prior has an atom, which no continuous proposal would ever hit."""
    if draws.dtype.kind != "f":
        raise ValueError(
            f"The prior of {name} is discrete, and sample_posterior moves real "
            "parameters only. Fix it, or use pb.ParticleGibbs."
        )
    has_atom = any(map(is_all_atoms, parts(law)))
    if not all(map(density_family, parts(law))):  # a law of the user's own
        ties = [np.unique(a, return_counts=True)[1].max() for a in coordinates(draws).T]
        has_atom |= max(ties) >= _TIES
    if has_atom:
        raise ValueError(
            f"The prior of {name} has an atom, and sample_posterior needs a density. "
            "Put a narrow Normal in place of a spike, or use pb.ParticleGibbs. To hold "
            "a part fixed, make it a parameter of its own with a Dirac prior."
        )
