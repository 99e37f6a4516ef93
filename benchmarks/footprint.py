"""Memory and start-up, beside particles 0.4."""

import itertools
import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import particles_backward as pb

from .models import problem
from .speed import cuthbert, our_pipeline
from .tools import best_times, row, run, table


def peak(job):
    """Return the result of a job, and the most memory that it held, in MB."""
    tracemalloc.start()  # it sees the arrays of NumPy and numba alike
    result = job()
    used = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, used / 1e6


def memory():
    """peak MB on the linear 2-D model"""
    model, y = problem("linear 2-D", 200)
    pf = run(pb.Bootstrap(ssm=model, data=y), 5000, store_history=True)
    table("offline, N=5000, T=200", "peak", "times the paths", "times the result")
    jobs = {
        f.__name__: partial(f, pf)
        for f in (pb.ffbs_mcmc, pb.ffbs_indexed, pb.ffbs_hybrid, pb.ffbs_direct)
    }
    jobs["particles, MCMC"] = partial(pf.hist.backward_sampling_mcmc, 5000)
    for name, job in jobs.items():
        job()
        paths, used = peak(job)
        size = np.asarray(paths).nbytes / 1e6
        indices = paths.indices.nbytes / 1e6 if hasattr(paths, "indices") else 0
        row(name, used, used / size, used / (size + indices))

    table("filter and smoother: N", "T", "peak", "bytes a particle and step")
    for N, T in (1000, 200), (10_000, 200), (1000, 2000):
        job = partial(our_pipeline, model, np.resize(y, (T, 2)), N)
        job()
        row(N, T, used := peak(job)[1], 1e6 * used / (N * T))

    table("IMHP, N=1000, T", "peak", "of which summaries", "working memory")
    for T in 10**3, 10**4, 10**5:
        fk = pb.Bootstrap(ssm=model, data=np.resize(y, (T, 2)))
        run(pb.Bootstrap(ssm=model, data=y), 1000, pb.SMC, collect=[pb.IMHP()])
        tracemalloc.start()
        summaries = run(fk, 1000, pb.SMC, collect=[pb.IMHP()]).summaries
        held, used = tracemalloc.get_traced_memory()
        del summaries
        kept = held - tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        row(T, used / 1e6, kept / 1e6, (used - kept) / 1e6)

    table("whole process, N=100000, T=100", "peak resident")
    for name, program in ("ours", OURS), ("particles", STOCK):
        report = "import resource; print(resource.getrusage(0).ru_maxrss)"
        row(name, int(python(program.format(N=10**5) + report)) * 1024 / 1e6)
    if answer := cuthbert("linear 2-D", y[:100], 10**5, runs=0):
        row("cuthbert", answer["peak"] / 1e6)


SETUP = """
import numpy as np, particles
from particles import kalman, state_space_models as ssms
model = kalman.MVLinearGauss_Guarniero_etal()
y = model.simulate(100)[1]
"""
FILTER = """
pf = particles.SMC(fk=%s.Bootstrap(ssm=model, data=y), N={N}, store_history=True)
pf.run()
"""
STOCK = SETUP + FILTER % "ssms" + "pf.hist.backward_sampling_mcmc({N})\n"
OURS = SETUP + "import particles_backward as pb" + FILTER % "pb" + "pb.ffbs_mcmc(pf)\n"


def python(program, cache=None, bytecode=None):
    env = {**os.environ, **({"NUMBA_CACHE_DIR": cache} if cache else {})}
    if bytecode:
        env |= {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": bytecode}
    return subprocess.check_output([sys.executable, "-c", program], env=env)


# The README's first example. Online it follows the genealogy: Paris takes minutes.
ALONE = """
import numpy as np, particles
from particles import collectors, datasets, state_space_models as ssms
class Model(ssms.StochVol):
    def add_func(self, t, xp, x):
        return x
fk = ssms.Bootstrap(ssm=Model(), data=datasets.GBP_vs_USD_9798().data)
online = collectors.Online_smooth_naive()
pf = particles.SMC(fk=fk, N=1000, store_history=True, collect=[online])
pf.run()
paths = np.array(pf.hist.backward_sampling_mcmc(1000))
print(paths.mean(axis=1).sum(), np.quantile(paths, [0.05, 0.95], axis=1).shape)
"""


def startup():
    """seconds for a new process that runs the README's first example"""
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    example = readme.split("```python")[1].split("```")[0]
    table("program", "seconds", "over particles alone")
    with tempfile.TemporaryDirectory() as folder:
        caches = (f"{folder}/{k}" for k in itertools.count())
        script = partial(python, bytecode=f"{folder}/bytecode")
        script(example, warm := next(caches))
        jobs = {
            "particles alone": partial(script, ALONE),
            "ours, with an empty cache": lambda: script(example, next(caches)),
            "ours, with a warm one": partial(script, example, warm),
        }
        times = best_times(*jobs.values(), budget=15)
    for name, seconds in zip(jobs, times):
        row(name, seconds, seconds / times[0])
    if answer := cuthbert("linear 2-D", problem("linear 2-D", 100)[1], 1000, runs=0):
        first = answer["first"]
        row("cuthbert: first call, without imports", first["filter"] + first["smooth"])


SECTIONS = (memory, startup)
