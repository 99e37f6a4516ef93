"""The smoothers: a backward kernel, used in a mode."""
