"""The scalar families of `particles`: one row for all that we know of each."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from particles import distributions as dists
from scipy import stats

from ...base.arrays import Array
from ...base.interfaces import Law
from . import formulas
from .parameters import fitted
from .ranges import TINY, Unusual, require

#: Codes for the law of a standardised coordinate. A positive finite number stands for a
#: Student law with that many degrees of freedom.
GAUSSIAN, LAPLACE, LOGISTIC = math.inf, -1.0, -2.0

# Beyond this, 1 + z**2 / df rounds too coarsely for the compiled Student density.
_MAX_DF = 1e5

Bounds = tuple[Array | float, Array | float]


class Family(NamedTuple):
    """How to read a law of one family.

    Attributes
    ----------
    parameters : tuple of str
        The attributes that its density reads.
    logpdf, draw : function
        They take points, or a `Noise`, and then those parameters. A move can be steered
        by its noise only if there is a `draw`.
    in_scipy : function of a law, or None
        SciPy's family and then its arguments, for exact tails. Else they are sampled.
    support : function of a law
        Bounds that hold it as a prior. Within them, its density has the last word.
    shape : function of a law, or None
        For a location-scale family: the code of a law. It may raise `Unusual`.
    """

    parameters: tuple[str, ...]
    logpdf: Callable[..., Array]
    draw: Callable[..., Array] | None
    in_scipy: Callable[[Law], tuple[Any, ...]] | None = None
    support: Callable[[Law], Bounds] = lambda law: (-np.inf, np.inf)
    shape: Callable[[Law], Array | float] | None = None


def _student_shape(law: Law) -> Array:
    if np.ndim(law.df):
        raise Unusual
    return require(fitted(law.df, 1), TINY, _MAX_DF)


def _negative_binomial(law: Law) -> tuple[Any, ...]:
    return stats.nbinom, *formulas.checked_order(np.asarray(law.n), np.asarray(law.p))


FAMILIES: dict[type | None, Family] = {
    dists.Normal: Family(
        ("loc", "scale"),
        formulas.log_normal,
        formulas.draw_normal,
        in_scipy=lambda law: (stats.norm, law.loc, law.scale),
        shape=lambda law: GAUSSIAN,
    ),
    dists.Laplace: Family(
        ("loc", "scale"),
        formulas.log_laplace,
        formulas.draw_laplace,
        in_scipy=lambda law: (stats.laplace, law.loc, law.scale),
        shape=lambda law: LAPLACE,
    ),
    dists.Logistic: Family(
        ("loc", "scale"),
        formulas.log_logistic,
        formulas.draw_logistic,
        in_scipy=lambda law: (stats.logistic, law.loc, law.scale),
        shape=lambda law: LOGISTIC,
    ),
    dists.Student: Family(
        ("df", "loc", "scale"),
        formulas.log_student,
        formulas.draw_student,
        in_scipy=lambda law: (stats.t, law.df, law.loc, law.scale),
        shape=_student_shape,
    ),
    dists.Gamma: Family(
        ("a", "scale"),
        formulas.log_gamma,
        formulas.draw_gamma,
        in_scipy=lambda law: (stats.gamma, law.a, 0, law.scale),
        support=lambda law: (0.0, np.inf),
    ),
    dists.Beta: Family(
        ("a", "b"),
        formulas.log_beta,
        formulas.draw_beta,
        in_scipy=lambda law: (stats.beta, law.a, law.b),
        support=lambda law: (0.0, 1.0),
    ),
    dists.Uniform: Family(
        ("a", "scale"),
        formulas.log_uniform,
        formulas.draw_uniform,
        in_scipy=lambda law: (stats.uniform, law.a, law.scale),
        support=lambda law: (law.a, law.b),
    ),
    dists.LogNormal: Family(
        ("mu", "sigma"),
        formulas.log_lognormal,
        formulas.draw_lognormal,
        in_scipy=lambda law: (stats.lognorm, law.sigma, 0, np.exp(law.mu)),
        support=lambda law: (0.0, np.inf),
    ),
    dists.TruncNormal: Family(
        ("mu", "sigma", "au", "bu"),
        formulas.log_truncated,
        formulas.draw_truncated,
        in_scipy=lambda law: (stats.truncnorm, law.au, law.bu, law.mu, law.sigma),
        support=lambda law: (law.a, law.b),
    ),
    dists.FlatNormal: Family(("loc",), formulas.log_flat, None),
    dists.Poisson: Family(
        ("rate",),
        formulas.log_poisson,
        formulas.draw_poisson,
        in_scipy=lambda law: (stats.poisson, law.rate),
    ),
    dists.Binomial: Family(
        ("n", "p"),
        formulas.log_binomial,
        formulas.draw_binomial,
        in_scipy=lambda law: (stats.binom, law.n, law.p),
    ),
    dists.NegativeBinomial: Family(
        ("n", "p"),
        formulas.log_negative_binomial,
        formulas.draw_checking_order,
        in_scipy=_negative_binomial,
    ),
}
