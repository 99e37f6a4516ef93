"""The look-ahead filter, which the literature calls twisted, or the psi-APF.

`approximation` fits a linear Gaussian model to the user's, around the posterior, by
repeated `linearisation`, and checks a step by a `rollout` of the true moves. `linear`
solves that model backward in time, which gives psi: the likelihood of the later data.
`twisting` turns psi into proposals and weights for the true model.
"""
