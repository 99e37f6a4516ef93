"""What all results share."""

from abc import ABC, abstractmethod

from .display.tables import Table


class Result(ABC):
    """It shows its table in a notebook. It prints it too, unless it has a `repr`."""

    @abstractmethod
    def _table(self) -> Table | None:
        """Return its main figures; None if they make no table."""

    def __repr__(self) -> str:
        table = self._table()
        return table.text() if table else super().__repr__()

    def _repr_html_(self) -> str | None:
        table = self._table()
        return table.html() if table else None
