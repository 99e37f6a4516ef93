"""Constructors that only store an input `u`, and those that do more."""

import pytest

from particles_backward.reading.facts.constructor import require_only_stored

TEMPLATE = """
import dataclasses, functools
import numpy as np
from numpy import asarray

def centre(model):
    model.mean = model.u.mean()

class Base:
    def __init__(self, u=None, **keywords):
        self.u = u
        self.__dict__.update(keywords)

    def prepare(self):
        self.total = sum(self.u)

    @property
    def size(self):
        return len(self.u)

    @functools.cached_property
    def top(self):
        return max(self.u)

class Model(Base):
    def __init__(self, u, a=1, b=2, c=3, **keywords):
        {}
"""

STORES = [
    "pass",
    "self.u = u",
    "self.u = np.asarray(u)",
    "self.u = np.array(u, dtype=float)",
    "self.u = asarray(u, float)",
    "self.u = self.v = 1",
    "self.a, self.u = np.exp(a), u",
    "self.u, self.a, self.b = np.asarray(u), a + b, max(b, c)",
    "self.a, self.u, self.b, self.c = a, u, b if a else c, c",
    "self.u = None if u is None else np.asarray(u)",
    "self.u = u if u is not None else np.zeros(a)",
    "u = np.asarray(u); self.u = u",
    "super().__init__(u, a=2 * a)",
    "super().__init__(a=a, u=np.asarray(u), b=np.exp(b))",
    "super().__init__(u=u, **keywords)",
    "super().__init__(u=u, a=a, **keywords); self.u = np.asarray(self.u)",
    "Base.__init__(self, u)",
    "self.u = keywords.pop('u')",
    "self.u = keywords['u']",
    "self.u = a; self.b = 2 * b",
    "self.u = 1000 * a",
    "self.u = u; self.f = lambda x: a * x",
    "self.u = u\n        for k in range(3): self.a = k\n        assert a > 0",
]

DOES_MORE = [
    "self.u = 1000 * u",
    "u *= 1000; self.u = u",
    "self.u = np.log(u)",
    "self.u = np.asarray(u) / 2",
    "self.u = np.asarray(u[1:])",
    "self.u = np.array([u, u])",
    "self.u = u; self.n = len(u)",
    "self.u = u; self.mean = self.u.mean()",
    "self.u = self.v = u",
    "self.v = self.u = u",
    "self.a, self.u = u, a",
    "self.u, self.a, self.b, self.c = a, b, u, c",
    "self.u = u; self.v = u if a else None",
    "self.u = u; self.v = [u]",
    "self.u = u; self.v = {'rows': u}",
    "v = u; self.u = v; self.w = 2 * v",
    "self.u = a; self.n = len(a)",
    "self.u = u\n        if np.any(u < 0): raise ValueError",
    "self.u = u; self.f = lambda t: u[t]",
    "self.u = u; self.f = lambda t: self.u[t]",
    "self.u = u; self.v = [u[k] for k in range(3)]",
    "self.u = u; self.prepare()",
    "self.u = u\n        try: a[0]\n        except TypeError: self.n = len(u)",
    "self.u = u\n        for row in u: self.last = row",
    "self.u = u; u[0] = 0",
    "self.u = u; self.v = a and u",
    "self.u = np.array(a, dtype=u.dtype)",
    "self.u = u; self.n = self.size",
    "self.u = u; self.n = self.top",
    "self.u = u; centre(self)",
    "super().__init__(u=u - 1)",
    "super().__init__(u=u, n=len(u))",
    "super().__init__(**keywords); self.n = len(keywords['u'])",
    "self.u = u; self.n = len(getattr(self, 'u'))",
]


def model_of(body):
    """Return one that has no source, and whose constructor has never run."""
    scope = {"__name__": "user"}
    exec(TEMPLATE.replace("{}", body), scope)
    return object.__new__(scope["Model"])


@pytest.mark.parametrize("body", STORES)
def test_it_only_stores(body):
    assert require_only_stored(model_of(body), "u") is None


@pytest.mark.parametrize("body", DOES_MORE)
def test_it_does_more(body):
    with pytest.raises(ValueError, match=r"Model does more with 'u'.*self\.u = u"):
        require_only_stored(model_of(body), "u")
