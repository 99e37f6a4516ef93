"""Series and panels, from the forms in which users have them."""

from .series import Series  # pickles look for it here

__all__ = ["Series"]
