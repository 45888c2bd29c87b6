"""Writes measurements.tsv from the closed form of the model, at the nominal values."""

from pathlib import Path

import numpy as np

rng = np.random.default_rng(1)
lines = [
    "observableId\tpreequilibrationConditionId\tsimulationConditionId\ttime\tmeasurement\t"
    "observableParameters"
]
for condition, ligand in (("low", 0.5), ("high", 5)):
    on, off, resting = 0.05 + 0.4 * ligand, 0.5, 0.05 / 0.55
    steady = on / (on + off)
    for gel, scale in ((1, 100), (2, 250)):
        for time in (0, 0.25, 0.5, 1, 2, 4):
            active = steady + (resting - steady) * np.exp(-(on + off) * time)
            value = scale * active * rng.lognormal(0, 0.08)
            lines.append(f"blot\trest\t{condition}\t{time}\t{value:.3g}\tscale_gel{gel}")
Path(__file__).with_name("measurements.tsv").write_text("\n".join(lines) + "\n")
