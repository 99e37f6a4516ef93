"""The Rao-Blackwellised filter: a Kalman filter inside each particle.

`bank` is the algebra of many Kalman filters side by side, and `setup` gives it a traced
model. `passes` makes a filter's steps of it, and `filter` is what the user builds.
"""
