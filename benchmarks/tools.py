"""Timing, tables, and the way to peers."""

import json
import os
import subprocess
import time
from functools import partial
from pathlib import Path

import particles


def best_times(*jobs, rounds=5, budget=6.0):
    """Time jobs in turn, so that they share the machine's noise, and keep the best.

    A job stops when it has used `budget` seconds, not counting up to half a minute of
    its first run, which may compile.
    """
    times = [[] for _ in jobs]
    for _ in range(rounds + 1):
        for job, spent in zip(jobs, times):
            if sum(spent) - min(sum(spent[:1]), 30) < budget:
                start = time.perf_counter()
                job()
                spent.append(time.perf_counter() - start)
    return [min(spent) for spent in times]


def timed(job, *args, **options):
    start = time.perf_counter()
    return job(*args, **options), time.perf_counter() - start


def outcome(job):
    """Return a result, whether it was refused, and its seconds."""
    start = time.perf_counter()
    try:
        found, refused = job(), False
    except RuntimeError as refusal:
        found, refused = refusal.result, True
    return found, refused, time.perf_counter() - start


def run(fk, N, smc=particles.SMC, **options):
    """Run a filter as the paper does, resampling systematically at every step."""
    pf = smc(fk=fk, N=N, ESSrmin=1.0, **options)
    pf.run()
    return pf


def ask_peer(name, request):
    """Return the answer of NAME_peer.py; None if NAME_PYTHON is not set."""
    if not (python := os.environ.get(f"{name.upper()}_PYTHON")):
        return None
    command = [python, Path(__file__).with_name(f"{name}_peer.py")]
    return json.loads(
        subprocess.check_output(command, input=json.dumps(request).encode())
    )


ask_pypomp = partial(ask_peer, "pypomp")


def table(*header):
    print()
    row(*header)
    row(*["---"] * len(header))


def row(*cells):
    def show(cell):
        if isinstance(cell, str):
            return cell
        return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"

    print("|", " | ".join(map(show, cells)), "|", flush=True)
