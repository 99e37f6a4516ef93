"""The record of a smoother's run, and the signs that its answer is poor."""
