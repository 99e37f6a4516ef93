"""What a filter's run costs, counted in moves of one coordinate of one particle.

Timing runs would make what is chosen by their cost, and so the results, differ from one
call to the next. All prices rest on `count_moves`. Each is tuned along with the budgets
that it is set against, so to change one changes the results of a seed.
"""

from typing import NamedTuple

from ...base.arrays import Array
from ...base.interfaces import Model
from ...reading.laws.substeps import count_substeps

# In a long run with its smoother, a weight costs so many moves. A model that is called
# from Python costs about so many times a traced one.
_WEIGHT, _UNTRACED = 2.0, 3

# To weigh a particle by a ladder of lags costs so many moves, and more by coordinate.
_LADDER, _LADDER_EACH = 7.0, 0.5

#: What a plain filter costs before any particle moves, if it is traced from a template.
TRACE = 55_000
# If it is not traced, each sub-step costs this instead.
_CALL = 5000

# To choose a filter costs as much as so many particles, and to set it up with no
# template so many moves.
_CHOICE, _SETUP = 3000, 1e6
#: If its model is not traced, the calls of all its runs cost this at each time.
CALLS = 1e5


class Surcharge(NamedTuple):
    """What twisting multiplies the cost of the set-up by, and that of a move."""

    setup: float
    move: float


#: For a filter with no twisting, one that learns it, and one that borrows it.
PLAIN, LEARNT, BORROWED = Surcharge(1.0, 1.0), Surcharge(4.0, 1.5), Surcharge(1.8, 1.5)


def count_moves(ssm: Model, T: int, d: int = 1) -> int:
    """Count those of one particle with `d` coordinates, over `T` times.

    `fit` and the sampler leave `d` out: they compare sizes for one model.
    """
    return T * d * max(count_substeps(ssm), 1)


def of_smoothing(moves: int, T: int, N: int, traced: bool) -> float:
    """Price a filter and its smoother. They are large, so the set-up is left out."""
    return N * (moves + _WEIGHT * T) * (1 if traced else _UNTRACED)


def of_lags(T: int, N: int, d: int) -> float:
    """Price what lags add to that."""
    return N * T * (_LADDER + _LADDER_EACH * d)


def of_likelihood(moves: int, N: Array, traced: bool, surcharge: Surcharge) -> Array:
    """Price a sampler's filter at sizes `N`. They are small, so the set-up counts."""
    setup = TRACE if traced else _CALL * moves
    return surcharge.setup * setup + surcharge.move * N * moves


def of_new_filter(moves: int, N: int) -> float:
    """Price a filter that must first be chosen, as if it will be traced."""
    return moves * (N + _CHOICE) + _SETUP
