"""A population: the particles that one generation accepted, as a few arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from abcdist.arrays import Array, Flags, Floats, Integers
from abcdist.stats.weights import effective_sample_size, normalised

KEPT_FAILURES = 10  # in a population: enough to show the causes, and few enough to read


@dataclass(frozen=True)
class Failure:
    """One failed simulation, kept as a sample of those counted."""

    proposal: int
    model: int
    parameters: tuple[float, ...]  # in the problem's columns, as in `Population.parameters`
    outcome: int  # a `models.base.Outcome`
    message: str = ""


@dataclass(frozen=True)
class Population:
    """Particles in the order in which they were proposed.

    Weights are not normalised: ``sum(exp(log_weights))`` over a model's particles estimates its
    prior probability times its evidence. MCMC and PRC, which give no evidence, have other scales.
    """

    number: int  # counts from 1
    tolerance: float  # the target's level, which for the likelihood is a temperature
    models: Integers  # (particles,) index into the problem's models
    parameters: Floats  # (particles, every model's parameter names); NaN where a model has none
    log_weights: Floats
    distances: Floats  # the target's scores: for the likelihood, minus its logarithm
    proposal_numbers: Integers
    outputs: Floats  # (kept, data size), of the first particles: all of them, unless that is huge
    proposals: int  # up to the last one used, with those that cost no simulation
    simulations: Integers  # (models,) over the same proposals
    failed: Integers  # (models,) those simulations that failed
    failures: tuple[Failure, ...] = ()
    extras: Mapping[str, Array] = field(default_factory=dict)  # a method's own numeric state

    def __len__(self) -> int:
        return len(self.log_weights)

    @property
    def weights(self) -> Floats:
        return normalised(self.log_weights)

    @property
    def chains(self) -> Integers | None:
        """Each particle's Markov chain, if they are the draws of chains."""
        return self.extras.get("chain")

    @property
    def moved(self) -> int | None:
        """The MCMC steps that each particle took, if they were moved and not accepted."""
        return int(self.extras["move_steps"][0]) if "move_steps" in self.extras else None

    @property
    def ess(self) -> float:
        """The effective sample size: Kish's, or that which chains or islands give."""
        if "ess" in self.extras:
            return float(np.min(self.extras["ess"]))
        return effective_sample_size(self.log_weights)


History = Sequence[Population]


def kept_outputs(data_size: int, *, intermediate: bool = False) -> int:
    """How many of a population's particles keep their simulated outputs: 32 MB of them, or 4 MB if
    it is only a step on the way, since a run may take hundreds of those. But never so few
    that the checks of the fit, which need dozens, would fall silent."""
    return max(50, 500_000 // data_size) if intermediate else max(200, 4_000_000 // data_size)


@dataclass(frozen=True)
class Particles:
    """Accepted proposals on their way from a worker to a population, in order of number."""

    numbers: Integers
    models: Integers
    parameters: Floats
    log_weights: Floats
    scores: Floats  # (particles, replicates); infinite where dropped or failed
    outputs: Floats  # (the first so many particles, replicates, data size)

    def __len__(self) -> int:
        return len(self.numbers)

    def arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    def where(self, chosen: Flags | Integers) -> Particles:
        """By flags, or by indices in any order if every particle has its outputs."""
        rows = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        arrays = self.arrays()
        return Particles(*(array.take(rows[rows < len(array)], axis=0) for array in arrays))

    def before(self, number: int) -> Particles:
        count = int(np.searchsorted(self.numbers, number))
        return Particles(*(array[:count] for array in self.arrays()))


def no_particles(parameters: int, replicates: int, data_size: int) -> Particles:
    whole = np.empty(0, dtype=np.int64)
    shapes = [(0, parameters), (0,), (0, replicates), (0, replicates, data_size)]
    return Particles(whole, whole, *(np.empty(shape) for shape in shapes))


def joined(parts: Sequence[Particles], most_outputs: int | None = None) -> Particles:
    """One after another. Outputs are kept for the first ``most_outputs``, which must have them."""
    whole = parts[0]
    if len(parts) > 1:
        whole = Particles(
            *map(np.concatenate, zip(*(part.arrays() for part in parts), strict=True))
        )
    if most_outputs is not None and len(whole.outputs) > most_outputs:
        return replace(whole, outputs=whole.outputs[:most_outputs].copy())
    return whole
