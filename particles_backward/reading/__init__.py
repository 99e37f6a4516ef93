"""The one door to the user's model and data."""
