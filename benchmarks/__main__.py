"""Run the benchmarks, and print their tables in Markdown."""

import argparse
import warnings

import particles_backward as pb

from . import (
    checked,
    collapsed,
    coupled,
    engine,
    fitting,
    footprint,
    inference,
    lag,
    large_fits,
    long_series,
    modes,
    published,
    simulators,
    speed,
    steering,
    streams,
)

modules = (
    speed,
    steering,
    checked,
    modes,
    collapsed,
    simulators,
    published,
    fitting,
    inference,
    footprint,
    coupled,
    engine,
    lag,
    long_series,
    large_fits,
    streams,
)
sections = {s.__name__: s for module in modules for s in module.SECTIONS}
parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}")
chosen = parser.parse_args().sections or sections
if unknown := set(chosen) - set(sections):
    parser.error(f"unknown sections {sorted(unknown)}")

# Some sizes are too small for their model on purpose.
warnings.simplefilter("ignore", pb.SmoothingWarning)
for name in chosen:
    print(f"\n## {name}: {sections[name].__doc__}")
    sections[name]()
