"""Run the benchmarks in turn, and print each figure: ``python -m benchmarks [NAME ...]``."""

import importlib
import platform
import sys

from abcdist.runtime.executors.local import cores
from benchmarks.figures import show

ALL = (
    "trajectory",
    "gillespie",
    "networks",
    "sbml",
    "sbml_events",
    "diffusion",
    "whole_runs",
    "economy",
    "scale",
    "studies",
    "archive",
    "outage",
    "cluster",
    "slow",
    "coverage",
)

if __name__ == "__main__":
    print(f"Python {platform.python_version()}, {platform.machine()}, {cores()} cores")
    for name in sys.argv[1:] or ALL:
        print(f"\n{name}", flush=True)
        show(importlib.import_module(f"benchmarks.{name}").measure())
