"""A filter that is steered by the later data.

`learning` fits a linear Gaussian model to the user's, around the posterior. `linear`
solves that model backward in time, which says where the later data want each state to
be. `steering` turns the solution into proposals and weights for the true model.
"""
