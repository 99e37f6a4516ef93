"""The look-ahead filter, which the literature calls twisted, or the psi-APF.

`approximation` fits a linear Gaussian model to the user's, around the posterior, by
repeated `linearisation`, and checks a step by a `rollout` of the true moves. `linear`
solves that model backward in time, which gives psi: the likelihood of the later data.
`twisting` turns psi into proposals and weights for the true model.

That gives one guide, to one mode. `search` learns from several starts, such as those of
the `scouts`, and keeps the guides that pass an `audition`. `guides` mixes them.
"""
