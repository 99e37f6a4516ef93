"""Laws of the user's own, in code that is traced.

We have no rule for such a law. So its own method runs on the stand-ins, in the same
call as the model's method that made it, and a `Known` result then takes its place.
"""

import copy
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from particles import distributions as dists

from ...base.arrays import Array
from ...base.interfaces import Law
from ...base.users import is_users_function
from .parameters import density_family, function_of, sampler_family

#: Which entry of a product a law is for; None for the whole.
Place = int | str | None
Work = Callable[[Law, Place], Law]


class Known(dists.ProbDist):
    """Stands for a law whose log-density, or whose draw, is at hand."""

    def __init__(self, value: Any) -> None:
        self.value = value


class KnownAtGap(Known):
    """The log-density of a missing observation, which may mean nothing."""


def replaced(law: Law, method: str, work: Work, place: Place = None) -> Law:
    """Return a law with `work` of each factor that has the user's own `method`."""
    family = (sampler_family if method == "rvs" else density_family)(law)
    if family is None:
        is_own = is_users_function(function_of(law, method)) and not callable(law)
        return work(law, place) if is_own else law
    whole: Any
    if family is dists.MixMissing and method == "logpdf":
        name, old = "base_dist", [law.base_dist]
        whole = replaced(law.base_dist, method, work, place)
        new = [whole]
    elif family is dists.IndepProd and place is None:
        name, old = "dists", list(law.dists)
        whole = new = [replaced(each, method, work, k) for k, each in enumerate(old)]
    elif family is dists.StructDist and place is None:
        name, old = "laws", list(law.laws.values())
        new = [replaced(each, method, work, k) for k, each in law.laws.items()]
        whole = OrderedDict(zip(law.laws, new))
    else:
        return law
    if all(a is b for a, b in zip(old, new)):
        return law
    twin = copy.copy(law)
    vars(twin)[name] = whole
    return twin


def has_own(law: Law, method: str) -> bool:
    """Tell whether any factor has the user's own `method`."""
    return replaced(law, method, lambda *_: Known(0.0)) is not law


def with_densities(law: Law, x: Array) -> Law:
    """Return a law whose own factors have been evaluated at the states `x`."""

    def work(own: Law, place: Place) -> Law:
        key = place if isinstance(place, str) else (..., place)
        return Known(own.logpdf(x if place is None else x[key]))

    return replaced(law, "logpdf", work)
