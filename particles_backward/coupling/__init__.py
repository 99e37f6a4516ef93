"""Couplings: joint draws from two laws that are equal as often as possible.

Every coupler works on arrays of pairs and returns ``(x_a, x_b)``.
"""

from .adjacent import adjacent_resample
from .gaussian import lindvall_rogers, modified_lindvall_rogers, reflection_maximal
from .maximal import rejection_maximal
from .transitions import meeting_rates

__all__ = [
    "adjacent_resample",
    "lindvall_rogers",
    "meeting_rates",
    "modified_lindvall_rogers",
    "reflection_maximal",
    "rejection_maximal",
]
