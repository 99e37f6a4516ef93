"""The three ways to use a backward kernel: online, offline and marginal."""
