"""Smooth a series in one call: choose a filter and a kernel, and run them."""
