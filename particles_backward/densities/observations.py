"""Where format 1 has `OnSurvivors`: diffusions that were pickled by value name it."""

from ..reading.observations import OnSurvivors

__all__ = ["OnSurvivors"]
