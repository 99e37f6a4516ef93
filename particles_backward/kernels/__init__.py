"""Backward kernels: how a particle at time t gets ancestors at time t-1."""
