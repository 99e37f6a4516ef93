"""Laws with both atoms and a density, such as "stay, or else jump".

A mass and a density have different units, so they can be neither added nor compared.
At one of its atoms, such a law has its mass for a density (`dispatch.logpdf`). Where
laws with different atoms meet, as those of two ancestors do, one that has an atom at a
point is infinitely more likely to have given it than one that does not.
"""

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Law
from .dispatch import count_atoms, factors, is_mixed, logpdf
from .families import FAMILIES
from .parameters import density_family

#: The log of that infinity: an atom counts as a spike of width ``exp(-SPIKE)``. Floats
#: are ``exp(-745)`` apart at least, so no sampler can tell such a spike from an atom.
#: Adding it rounds a log-density by 2e-13.
SPIKE = 2048.0


def log_spikes(dist: Law, x: Array, n: int) -> Array | float | None:
    """Return `SPIKE` for each atom that `x` lies on; None if no factor is mixed.

    A factor that is all atoms needs none, since it gives nothing else any weight.
    """
    if density_family(dist) in FAMILIES:  # the usual case, at every step
        return None
    mixed = [(law, part) for law, part in factors(dist, x, n) if is_mixed(law)]
    return SPIKE * sum(count_atoms(*pair, n) for pair in mixed) if mixed else None


def spiked_logpdf(dist: Law, x: Array, n: int) -> Array:
    """Return a log-density that can be compared with that of a law of the same form."""
    value, spikes = logpdf(dist, x, n), log_spikes(dist, x, n)
    return value if spikes is None else value + spikes


def log_ratio(top: Law, bottom: Law, x: Array, n: int) -> Array:
    """Return the log of one law's density over another's, of any forms."""
    ratio = logpdf(top, x, n) - logpdf(bottom, x, n)
    if any(log_spikes(law, x, n) is not None for law in (top, bottom)):
        return ratio + SPIKE * (count_atoms(top, x, n) - count_atoms(bottom, x, n))
    return ratio


def left_an_atom(before: Array, after: Array) -> bool:
    """Tell from spiked log-densities of the same points whether a change lost one."""
    return bool(np.any(after < before - SPIKE / 2))
