"""Particles on their way from a worker to a population."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from abcdist.arrays import Array, Flags, Floats, Integers


def kept_outputs(data_size: int, *, in_passing: bool = False) -> int:
    """How many of a population's particles keep their simulated outputs: 32 MB of them, or 4 MB if
    it is only a step on the way, since a run may take hundreds of those."""
    return max(50, 500_000 // data_size) if in_passing else max(200, 4_000_000 // data_size)


@dataclass(frozen=True)
class Particles:
    """In order of number. The weights do not yet hold the share of replicates that passed."""

    numbers: Integers
    models: Integers
    parameters: Floats
    log_weights: Floats
    distances: Floats  # (particles, replicates); infinite where dropped or failed
    outputs: Floats  # (the first so many particles, replicates, data size)

    def __len__(self) -> int:
        return len(self.numbers)

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def where(self, chosen: Flags | Integers) -> Particles:
        """By flags, or by indices in any order if every particle has its outputs."""
        rows = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        arrays = self.arrays().values()
        return Particles(*(array.take(rows[rows < len(array)], axis=0) for array in arrays))

    def before(self, number: int) -> Particles:
        count = int(np.searchsorted(self.numbers, number))
        return Particles(*(array[:count] for array in self.arrays().values()))


def no_particles(parameters: int, replicates: int, data_size: int) -> Particles:
    whole = np.empty(0, dtype=np.int64)
    shapes = [(0, parameters), (0,), (0, replicates), (0, replicates, data_size)]
    return Particles(whole, whole, *(np.empty(shape) for shape in shapes))


def joined(parts: Sequence[Particles], most_outputs: int | None = None) -> Particles:
    """One after another. Outputs are kept for the first ``most_outputs``, which must have them."""
    arrays = {
        name: np.concatenate([getattr(part, name) for part in parts]) if parts[1:] else first
        for name, first in parts[0].arrays().items()
    }
    if most_outputs is not None and len(arrays["outputs"]) > most_outputs:
        arrays["outputs"] = arrays["outputs"][:most_outputs].copy()
    return Particles(**arrays)
