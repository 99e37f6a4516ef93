import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import particles_backward as pb
from particles_backward.base import compiling
from tests.tools import bootstrap, state
from tests.zoo import AR, Y


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "N"),
    [
        (pb.ffbs_mcmc, 10**5),
        (pb.ffbs_indexed, 30_000),
        (pb.ffbs_hybrid, 30_000),
        (pb.ffbs_direct, 2000),
    ],
)
def test_results_do_not_depend_on_the_number_of_threads(sampler, N, monkeypatch):
    results = []
    for threads in 1, 3:
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        np.random.seed(1)
        collect = [
            pb.ForwardAdditive(add_func=state) if N < 5000 else pb.IMHP(add_func=state)
        ]
        pf = bootstrap(AR(), Y[:3], N, collect=collect)
        results.append(
            (sampler(pf).indices, getattr(pf.summaries, collect[0].summary_name))
        )
    np.testing.assert_equal(*results)


PROGRAM = """
import particles, particles_backward as pb
from particles import kalman
pf = particles.SMC(fk=particles.state_space_models.Bootstrap(
    ssm=kalman.LinearGauss(sigmaY=1.0), data=[0.0, 1.0]), store_history=True)
pf.run()
print(pb.__file__, pb.ffbs_genealogy(pf))
"""


def copy_of_the_package(folder):
    skip = shutil.ignore_patterns("__pycache__")
    source = Path(pb.__file__).parent
    return shutil.copytree(source, folder / source.name, ignore=skip)


WEIGHING = """
import numpy as np
from particles_backward.filters.weights import normalise
print(normalise(np.zeros(4), np.empty(4))[1])
"""


@pytest.mark.slow
def test_the_cache_is_never_stale_or_broken(tmp_path):
    def entries_after_a_run():
        env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-c", WEIGHING]
        assert float(subprocess.check_output(command, cwd=tmp_path, env=env)) == 4
        return set(tmp_path.rglob("*.nb[ic]"))

    package = copy_of_the_package(tmp_path)
    first = entries_after_a_run()
    for entry in first:
        entry.write_bytes(b"")
    assert entries_after_a_run() == first and all(e.stat().st_size for e in first)
    with (package / "filters/pairs.py").open("a") as file:
        file.write("# an edit elsewhere\n")
    second = entries_after_a_run()
    assert len(second) == len(first) > 0 and not second & first


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(tmp_path):
    # Files in the place of the cache folders stop root too, as permissions would not.
    package = copy_of_the_package(tmp_path)
    for source in package.rglob("__init__.py"):
        source.with_name("__pycache__").touch()
    nowhere = str(package / "__pycache__")
    env = {
        **os.environ,
        **dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), nowhere),
    }
    output = subprocess.check_output(
        [sys.executable, "-c", PROGRAM], cwd=tmp_path, env=env, text=True
    )
    assert str(package) in output and "Trajectories(T=2, M=100)" in output
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.slow
def test_an_old_numba_is_refused():
    program = (
        "import numba; numba.version_info = numba.version_info._replace(short=(0, 60));"
        "import particles_backward"
    )
    result = subprocess.run([sys.executable, "-c", program], capture_output=True)
    assert result.returncode and b"numba>=0.61" in result.stderr


@pytest.mark.slow
def test_optional_libraries_are_not_imported():
    program = "import sys, particles_backward; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "particles_backward.smoothers.modes.online" in loaded
    assert not {"pandas", "matplotlib", "tqdm", "dask"} & set(loaded)


@pytest.mark.slow
def test_importing_makes_no_large_block():
    program = (
        "import particles.kalman, particles.mcmc, tracemalloc; tracemalloc.start();"
        "import particles_backward; now, peak = tracemalloc.get_traced_memory();"
        "print(peak - now)"
    )
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 2**22


def test_the_cache_is_keyed_by_the_options(monkeypatch):
    def name(decorator):
        return decorator(lambda: 0).py_func.__qualname__

    usual = name(compiling.jit)
    assert name(compiling.jit) == usual != name(compiling.jit_sums)
    monkeypatch.setitem(compiling._OPTIONS, "error_model", "python")
    assert name(compiling.jit) != usual
