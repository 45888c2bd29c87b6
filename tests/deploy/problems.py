"""Small problems for clusters to run, and the answers that they must give."""

import subprocess
import sys
from pathlib import Path

# Each worker leaves a mark, and dawdles for as long as its host has a file called "slow".
_SIMULATOR = """
import os, pathlib, time

def simulate(theta, rng):
    home = pathlib.Path(os.environ["HOME"])
    with open(home / "simulated", "a") as marks:
        marks.write(".")
    if (home / "slow").exists():
        time.sleep(0.05)
    return rng.normal(theta["mu"], 1.0)
"""
_PACED = """
[data]
values = [1.2]

[models.normal]
python = "simulator.py:simulate"
priors = { mu = "normal(0, 3)" }

[inference]
particles = 300
tolerances = [4, 2, 1, 0.5, 0.2]
seed = 1
"""
_DECAY = """
[data]
file = "decay.csv"

[models.decay]
ode = { x = "-k*x" }
initial = { x = 1.0 }
priors = { k = "uniform(0, 3)" }

[inference]
particles = 200
tolerances = [0.5, 0.1, 0.03]
seed = 1
"""


def write(folder):
    """paced.toml, with a Python simulator, and decay.toml, which is compiled."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "simulator.py").write_text(_SIMULATOR)
    (folder / "paced.toml").write_text(_PACED)
    (folder / "decay.csv").write_text("t,x\n1,0.37\n2,0.14\n3,0.05\n")
    (folder / "decay.toml").write_text(_DECAY)


def simulated_on(host):
    marks = host.folder / "tmp/simulated"
    return marks.stat().st_size if marks.exists() else 0


def undisturbed(name, folder):
    """The exported particles of a run in one process, with no cluster."""
    write(folder)
    abcdist = Path(sys.executable).with_name("abcdist")
    options = {"cwd": folder, "env": {"HOME": str(folder)}, "check": True, "capture_output": True}
    subprocess.run([abcdist, "run", name, "--archive", "run.zarr", "--workers", "0"], **options)
    return subprocess.run([abcdist, "export", "run.zarr", "-"], text=True, **options).stdout
