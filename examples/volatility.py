"""Smooth the volatility of the GBP/USD exchange rate, online and offline."""

import numpy as np
import particles
from matplotlib.figure import Figure
from particles import collectors, datasets
from particles import state_space_models as ssms

import particles_backward as pb


def volatility(t, xp, x):
    return np.exp(x / 2)  # the state is the log-variance of a day's return


np.random.seed(1)
returns = datasets.GBP_vs_USD_9798().data
T, N = len(returns), 2000
print(f"Smoothing {T} daily returns with {N} particles. A first run also compiles.")

pf = particles.SMC(
    fk=pb.Bootstrap(ssm=ssms.StochVol(), data=returns),
    N=N,
    store_history=True,
    collect=[pb.IMHP(add_func=volatility), collectors.Moments()],
)
pf.run()
paths = pb.smooth(pf)

print(f"\nMean daily volatility, online:  {pf.summaries.imhp[-1] / T:.3f}%")
print(f"Mean daily volatility, offline: {paths.additive(volatility) / T:.3f}%")
print(f"Log-likelihood: {pf.logLt:.1f}\n")
print(paths.diagnostics)

figure = Figure(figsize=(9, 5.5), layout="constrained")
top, bottom = figure.subplots(2, sharex=True, height_ratios=(1, 2))
top.plot(returns, color="grey", linewidth=0.6)
top.set(title="GBP/USD, 1997 to 1999", ylabel="daily return (%)")
paths.plot(bottom, npaths=0, label="smoothed, with a 95% band")
bottom.plot([m["mean"] for m in pf.summaries.moments], linewidth=0.8, label="filtered")
bottom.set(xlabel="trading day", ylabel="log-variance")
bottom.legend()
figure.savefig("volatility.png", dpi=120)
print("\nThe plot is in volatility.png")
