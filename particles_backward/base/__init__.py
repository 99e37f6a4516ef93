"""Tools that know nothing about smoothing."""
