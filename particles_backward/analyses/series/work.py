"""What a filter's run costs, counted in moves of one coordinate of one particle.

Timing runs would make what is chosen by their cost, and so the results, differ from one
call to the next. All prices rest on `count_moves`. Each is tuned along with the budgets
that it is set against, so to change one changes the results of a seed.
"""

from typing import NamedTuple, TypeVar

from ...base.arrays import Array, coordinates
from ...base.interfaces import Model
from ...filters.lookahead.guides import Guides
from ...filters.runner import ran_by_calls
from ...filters.smc import SMC
from ...reading.calls.forward import twisting_of
from ...reading.laws.substeps import count_substeps

Size = TypeVar("Size", float, Array)

# In a long run with its smoother, a weight costs so many moves. A model that is called
# from Python costs about so many times a traced one.
_WEIGHT, _UNTRACED = 2.0, 3

# Each guide but the first adds this share.
_GUIDE = 0.5

# A particle with a Kalman filter costs so many for each float that it holds.
_KALMAN = 2.0

# To weigh a particle by a ladder of lags costs so many moves, and more by coordinate.
_LADDER, _LADDER_EACH = 7.0, 0.5

#: What a plain filter costs before any particle moves, if it is traced from a template.
TRACE = 55_000
# If it is not traced, each sub-step costs this instead.
_CALL = 5000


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


def of_run(pf: SMC) -> float:
    """Price a filter and its smoother. They are large, so the set-up is left out."""
    twisting, T = twisting_of(pf.fk), pf.t
    further = len(twisting.members) if isinstance(twisting, Guides) else 0
    moves = count_moves(pf.fk.ssm, T, coordinates(pf.X).shape[1])
    if hasattr(pf.wgts, "rows"):
        moves = int(T * _KALMAN * pf.wgts.rows.shape[1])
    work = pf.N * (moves + _WEIGHT * T) * (1 + _GUIDE * further)
    return _UNTRACED * work if ran_by_calls(pf) else work


def of_lags(T: int, N: int, d: int) -> float:
    """Price what lags add to that."""
    return N * T * (_LADDER + _LADDER_EACH * d)


def of_likelihood(moves: int, N: Size, traced: bool, surcharge: Surcharge) -> Size:
    """Price a sampler's filter at sizes `N`. They are small, so the set-up counts."""
    setup = TRACE if traced else _CALL * moves
    return surcharge.setup * setup + surcharge.move * N * moves
