"""The models of Dau and Chopin's experiments."""

from .guarniero import Guarniero
from .lotka_volterra import LotkaVolterra

__all__ = ["Guarniero", "LotkaVolterra"]
