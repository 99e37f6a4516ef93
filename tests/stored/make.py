"""Write the pickles of a release: call `main(folder)` in a checkout of that release.

The pickles refer to `state` and `make_model` in this module, so both must stay.
"""

import gzip
import pickle

import numpy as np
import pandas as pd
import particles
from particles import kalman
from particles import state_space_models as ssms

import particles_backward as pb

Y = np.array([0.4, -1.1, 0.3, 1.5, 0.9, -0.2])
THETA, N = [0.8], 400


def state(t, xp, x):
    return x


def make_model(theta):
    return kalman.LinearGauss(rho=theta[0], sigmaX=0.7, sigmaY=0.8, sigma0=1.0)


def filters():
    model = make_model(THETA)
    kinds = (pb.IMHP, pb.ForwardAdditive, pb.Genealogy)
    kinds += (pb.ParisReject, pb.ParisHybrid, pb.ParisIndexed)
    every = [kind(add_func=state) for kind in kinds]
    score = pb.IMHP(add_func=pb.score_function(make_model, THETA, Y), name="score")
    itrc, itr = [pb.ITRC(add_func=state)], [pb.ITR(add_func=state)]
    plans = {
        "stock": (particles.SMC, ssms.Bootstrap, {"collect": every}),
        "ours": (pb.SMC, pb.Bootstrap, {"collect": every[:1]}),
        "score": (pb.SMC, pb.Bootstrap, {"collect": [score]}),
        "guided": (pb.SMC, pb.GuidedPF, {"collect": every}),
        "pairs": (particles.SMC, pb.CoupledBootstrap, {"collect": itrc}),
        "itrc": (pb.CoupledSMC, pb.Bootstrap, {"collect": itrc}),
        "itr": (pb.CoupledSMC, pb.Bootstrap, {"collect": itr, "scheme": "itr"}),
        "rolling": (pb.SMC, pb.Bootstrap, {"store_history": 4}),
    }
    for name, (smc, fk, options) in plans.items():
        options = {"store_history": True, **options}
        yield name, smc(fk=fk(ssm=model, data=Y), N=N, **options)


def results(data):
    fk = pb.Bootstrap(ssm=make_model(THETA), data=data)
    pf = pb.SMC(fk=fk, N=N, store_history=True, collect=[pb.IMHP(add_func=state)])
    pf.run()
    found = {"paths": pb.ffbs_hybrid(pf), "marginals": pb.marginals(pf)}
    return {**found, "summary": pf.summaries.imhp, "filter": pf}


def others():
    y = make_model(THETA).simulate(30)[1]
    predators = pb.models.LotkaVolterra(nsteps=5)
    return {
        "em": pb.em(make_model, THETA, y, N=100),
        "replicates": pb.replicate(np.random.rand, 5),
        "rates": pb.coupling.meeting_rates(make_model(THETA), 1, [0.0], [0.5]),
        "collector": pb.IMHP(add_func=state, nsteps=2),
        "diffusion": pb.CoupledBootstrap(ssm=predators, data=predators.simulate(4)[1]),
    }


def main(folder):
    def save(name, value):
        data = gzip.compress(pickle.dumps(value, protocol=4), mtime=0)
        (folder / f"{name}.pickle.gz").write_bytes(data)

    folder.mkdir(exist_ok=True)
    np.random.seed(1)
    for name, pf in filters():
        for _ in range(3):
            next(pf)
        save(f"{name}_half", pf)
        pf.run()
        save(f"{name}_whole", pf)
    save("results", results(Y))
    save("indexed", results(pd.Series(Y, index=pd.RangeIndex(2001, 2007))))
    save("others", others())
