"""Series and panels, from the forms in which users have them."""

from .series import Series

__all__ = ["Series"]
