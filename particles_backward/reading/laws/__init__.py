"""The densities and the samplers of laws, in code that can be traced."""
