"""Fit a local level to the Nile's flow, and forecast it: python nile.py [picture.png].

The data are the yearly discharge at Aswan, 1871 to 1970, in 10^8 cubic metres. They
come with statsmodels, which credits Cobb (1978), Biometrika 65, 243-251.
"""

import sys

import pandas as pd
from particles import distributions as dists
from particles import state_space_models as ssms
from statsmodels.datasets import nile

import particles_backward as pb


class LocalLevel(ssms.StateSpaceModel):
    def PX0(self):
        return dists.Normal(loc=1000, scale=300)

    def PX(self, t, xp):
        return dists.Normal(loc=xp, scale=self.step)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x, scale=self.noise)


years = pd.period_range("1871", "1970", freq="Y", name="year")
flow = nile.load_pandas().data["volume"].set_axis(years)
fit = pb.fit(LocalLevel, {"step": 50, "noise": 100}, flow, rng=1)
print(fit)
top, bottom = pb.forecast(fit, 20, rng=1).plot()
top.set(title="The Nile at Aswan, and a 20-year forecast", ylabel="flow ($10^8$ m³)")
bottom.set(ylabel="hidden level")
top.figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "nile.png")
