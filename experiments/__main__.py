"""Reproduce the paper's experiments. Stop at any time: finished parts are kept."""

import argparse
import zlib
from pathlib import Path

import numpy as np

import particles_backward as pb

from .report import report
from .runs import SETTINGS, plan

PARTS = 5  # a job is saved in this many files


def finish(name, func, nruns, folder, n_jobs):
    """Make the parts of a job that are not on disk, and return all its runs."""
    parts = []
    for k, runs in enumerate(np.array_split(range(nruns), min(PARTS, nruns // 2))):
        file = folder / f"{name}.{k}.npz"
        if not file.exists():
            print(
                f"{name}: runs {runs[0] + 1} to {runs[-1] + 1} of {nruns}", flush=True
            )
            done = pb.replicate(func, len(runs), n_jobs, zlib.crc32(file.name.encode()))
            if done.failures:
                raise RuntimeError(*done.failures.values())
            draft = folder / "draft.npz"
            np.savez(
                draft, **{key: [v[key] for v in done.values] for key in done.values[0]}
            )
            draft.replace(file)
        with np.load(file) as stored:
            parts.append(dict(stored))
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def main():
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("setting", choices=SETTINGS)
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("results"))
    parser.add_argument(
        "--jobs", type=int, default=-1, help="workers; all cores by default"
    )
    options = parser.parse_args()
    folder = options.out / options.setting
    folder.mkdir(parents=True, exist_ok=True)
    results = {
        name: finish(name, func, nruns, folder, options.jobs)
        for name, (func, nruns) in plan(SETTINGS[options.setting]).items()
    }
    report(results, folder)
    print(f"\nThe figures are in {folder}")


if __name__ == "__main__":
    main()
