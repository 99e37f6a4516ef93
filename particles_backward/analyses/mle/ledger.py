"""What a fit has seen and what it has spent, with its progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from ...base.arrays import Array
from ..series.work import TRACE

# A long series takes about as long to trace as to move so many particles.
_TRACING = 80

#: A run of so many moves costs several times its setting up.
WORTH_A_RUN = 4e5

# The budget: so many moves, which take several minutes, or so many filters if more.
_MOVES, _FILTERS = 2e10, 3000


class _Spent(Exception):
    """The budget of work has run out."""


class Ledger:
    """The account of a fit whose particles each make so many `moves`.

    Work is counted, not timed, so that a seed fixes the result. Its unit is a plain
    filter of 1000 particles.

    Attributes
    ----------
    values : dict
        The latest log-likelihood at each point, by its bytes.
    highest : float
    best : array or None
        Where that was.
    """

    def __init__(self, moves: int, advance: Callable[..., object]) -> None:
        self.moves, self.advance, self.spent = moves, advance, 0.0
        self._budget, self.highest = np.inf, -np.inf
        self.values: dict[bytes, float] = {}
        self.best: Array | None = None

    @contextmanager
    def limited(self) -> Iterator[None]:
        """Leave the block as soon as the budget is spent."""
        self._budget = max(_MOVES / self._work(1000), _FILTERS)
        with suppress(_Spent):
            yield
        self._budget = np.inf

    def _work(self, N: float) -> float:
        return TRACE + self.moves * (N + _TRACING)

    def price(self, runs: float, N: float) -> float:
        """Return the work of so many filters of `N` particles."""
        return runs * self._work(N) / self._work(1000)

    def size(self, runs: float, work: float) -> int:
        """Return the N at which so many filters take some `work`."""
        return int((work * self._work(1000) / runs - self._work(0)) / self.moves)

    def charge(self, runs: float, N: float) -> None:
        """Add their `price` to what is spent."""
        self.spent += self.price(runs, N)
        if self.spent > self._budget:
            raise _Spent

    def note(self, u: Array, value: float) -> None:
        """Keep a filter's value, and show the highest so far."""
        self.values[u.tobytes()] = value
        if value > self.highest:
            self.highest, self.best = value, u.copy()
        self.advance(1, f"log-likelihood {self.highest:.1f}")
