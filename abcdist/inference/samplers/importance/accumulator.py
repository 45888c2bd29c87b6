"""A generation so far: every proposal below some number, with none missing.

Batches join in order of number, and the last is cut at the very proposal that completes the
population or breaks a limit. So the outcome never depends on how the work was divided. An
accumulator is immutable, so that an interrupt always finds a consistent one to save.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np

from abcdist.arrays import Array, Integers
from abcdist.inference.population import (
    KEPT_FAILURES,
    Failure,
    Particles,
    Population,
    joined,
    kept_outputs,
    no_particles,
)
from abcdist.inference.progress import Checkpoint
from abcdist.inference.samplers.importance.batches import Batch
from abcdist.inference.schedule import Step
from abcdist.inference.stopping import Limits, Stop
from abcdist.inference.targets.base import Plan, Target
from abcdist.problem.bound import BoundProblem

_MOST_PIECES = 100  # joining copies all the particles, so it is not done for every batch
# A checkpoint's names for the arrays of `Particles`, in order. Old archives have these.
_STORED = ("numbers", "models", "parameters", "log_weights", "distances", "outputs")


@dataclass(frozen=True)
class Accumulator:
    """It is complete at the acceptance that gives the step's size."""

    plan: Plan
    limits: Limits
    pieces: tuple[Particles, ...]
    sample: Particles  # simulations that are kept whether accepted or not
    simulations: Integers  # by model
    failed: Integers
    accepted: int = 0
    proposals: int = 0
    failures: tuple[Failure, ...] = ()
    least_score: float = math.inf
    threshold: float = math.inf  # particles that score above this are no longer of use
    previews: tuple[Self, ...] = ()  # smaller ones that take the same batches, for `lookahead`

    @classmethod
    def empty(
        cls, problem: BoundProblem, plan: Plan, limits: Limits, previews: Sequence[Step] = ()
    ) -> Self:
        none = no_particles(len(problem.parameters), limits.replicates, problem.data_size)
        zeros = np.zeros(len(problem.models), dtype=np.int64)
        smaller = tuple(cls.empty(problem, replace(plan, step=step), limits) for step in previews)
        return cls(plan, limits, (none,), none, zeros, zeros, previews=smaller)

    def under(self, limits: Limits) -> Self:
        return replace(self, limits=limits, previews=tuple(p.under(limits) for p in self.previews))

    @property
    def simulated(self) -> int:
        return int(self.simulations.sum())

    @property
    def acceptance(self) -> float:
        return self.accepted / self.simulated

    @property
    def missing(self) -> float:
        """The acceptances that would complete it."""
        return self.plan.step.size - self.accepted

    @property
    def allowance(self) -> float:
        """The most simulations that it may take."""
        return self.limits.allowance

    @property
    def most_outputs(self) -> int | None:
        """How many of the first particles need their outputs. None if any may."""
        return kept_outputs(data_size=self.sample.outputs.shape[2])

    @property
    def complete(self) -> bool:
        return self.missing <= 0

    @property
    def fraction(self) -> float:
        return self.accepted / self.plan.step.size

    def limit(self) -> Stop | None:
        return self.limits.stop(self.proposals, self.simulated, self.failed.sum(), self.accepted)

    @property
    def over(self) -> bool:
        return self.complete or self.limit() is not None

    def add(self, batch: Batch) -> Self:
        """With the batch that starts at ``proposals``, as far as it is needed."""
        count, replicates = batch.stop - batch.start, self.limits.replicates
        simulated = np.unpackbits(batch.simulated_bits, axis=1, count=count).view(bool)
        failed = np.unpackbits(batch.failed_bits, count=count * replicates).view(bool)
        count = self._needed(batch, simulated, failed)
        end = batch.start + count
        failed_rows = np.flatnonzero(failed[: count * replicates]) // replicates
        counts = [np.count_nonzero(of_model[:count]) for of_model in simulated]
        accepted = batch.accepted.before(end)
        failures = self.failures + tuple(one for one in batch.failures if one.proposal < end)
        return replace(
            self,
            pieces=(*self.pieces, accepted) if len(accepted) else self.pieces,
            sample=joined([self.sample, batch.sample.before(end)]) if batch.sample else self.sample,
            simulations=self.simulations + replicates * np.array(counts),
            failed=self.failed + simulated[:, failed_rows].sum(axis=1),
            accepted=self.accepted + len(accepted),
            proposals=end,
            failures=failures[:KEPT_FAILURES],
            least_score=min(self.least_score, batch.least_score),
            previews=tuple(p if p.over else p.add(batch) for p in self.previews),
        )._compacted()

    def _spent(self, simulations: Array | int) -> Array | bool:
        return simulations + self.limits.replicates > self.allowance

    def _needed(self, batch: Batch, simulated: Array, failed: Array) -> int:
        """How many of the batch's proposals come before the generation's end."""
        count = simulated.shape[1]
        if len(batch.accepted) >= self.missing:
            count = int(batch.accepted.numbers[int(self.missing) - 1]) + 1 - batch.start
        # The worst that the batch could do. Mostly even that breaks no limit.
        most, all_failed = self.simulated + batch.simulations, self.failed.sum() == self.simulated
        most_failed = most if all_failed and failed.any() else -1
        if not (
            self._spent(most)
            or self.limits.breached(batch.stop, most, most_failed, self.accepted)
            or self.limits.breached(batch.stop, self.simulated, -1, self.accepted)
        ):
            return count
        replicates, numbers = self.limits.replicates, batch.start + np.arange(count)
        simulations = self.simulated + replicates * np.cumsum(simulated[:, :count].any(axis=0))
        failures = self.failed.sum() + np.cumsum(failed[: count * replicates])
        accepted = self.accepted + np.searchsorted(batch.accepted.numbers, numbers, side="right")
        totals = numbers + 1, simulations, failures[replicates - 1 :: replicates], accepted
        ends = self._spent(simulations) | self.limits.breached(*totals)
        return int(np.argmax(ends)) + 1 if ends.any() else count

    def _particles(self) -> Particles:
        return joined(self.pieces, self.most_outputs)

    def _compacted(self) -> Self:
        """With its memory bounded."""
        held = sum(len(piece.outputs) for piece in self.pieces)
        if len(self.pieces) > _MOST_PIECES or held > 2 * (self.most_outputs or math.inf):
            return replace(self, pieces=(self._particles(),))
        return self

    def _chosen(self) -> tuple[Particles, Target, int]:
        """The population's particles, its target, and the proposals that they came from."""
        return self._particles(), self.plan.target, self.proposals

    def population(self, number: int, sample_until: int) -> Population:
        particles, target, proposals = self._chosen()
        rows, shown = np.arange(len(particles)), target.shown_replicates(particles.scores)
        # Only the parameters and scores of a population on the way are of use.
        intermediate = not (self.plan.step.last or self.plan.kept_simulations)
        kept = kept_outputs(particles.outputs.shape[2], intermediate=intermediate)
        kept = min(kept, len(particles.outputs))
        # Stopping at an acceptance overstates their rate. Leaving that one out removes the bias
        # (Haldane 1945).
        count = len(particles)
        scale = (count - 1) / (count * (proposals - 1)) if count > 1 else 1 / proposals
        log_weights = target.final_log_weights(particles.log_weights, particles.scores)
        return Population(
            number=number,
            tolerance=target.level,
            models=particles.models,
            parameters=particles.parameters,
            log_weights=log_weights + math.log(scale),
            distances=particles.scores[rows, shown],
            proposal_numbers=particles.numbers,
            outputs=particles.outputs[rows[:kept], shown[:kept]],
            proposals=proposals,
            simulations=self.simulations,
            failed=self.failed,
            failures=self.failures,
            extras={**self.plan.extras, **self._sample_extras(sample_until)},
        )

    def _sample_extras(self, sample_until: int) -> dict[str, Array]:
        if not sample_until:
            return {}
        first = np.argmax(self.sample.scores < np.inf, axis=1)
        proposals = min(sample_until, self.proposals)
        return {
            "sample_numbers": self.sample.numbers,
            "sample_models": self.sample.models,
            "sample_parameters": self.sample.parameters,
            "sample_log_weights": self.sample.log_weights - math.log(proposals),
            "sample_outputs": self.sample.outputs[np.arange(len(first)), first],
        }

    def checkpoint(self, number: int) -> Checkpoint:
        arrays = {
            **dict(zip(_STORED, self._particles().arrays(), strict=True)),
            **{f"sample_{k}": v for k, v in zip(_STORED, self.sample.arrays(), strict=True)},
            "simulations": self.simulations,
            "failed": self.failed,
            "bounds": np.array([self.least_score, self.threshold]),
            "failure_parameters": np.array([failure.parameters for failure in self.failures]),
        }
        notes: dict[str, object] = {
            "accepted": self.accepted,
            "proposals": self.proposals,
            "failures": [{**asdict(failure), "parameters": None} for failure in self.failures],
        }
        for back, preview in enumerate(self.previews, 1):
            saved = preview.checkpoint(number)
            arrays |= {f"preview{back}_{name}": array for name, array in saved.arrays.items()}
            notes[f"preview{back}"] = saved.notes
        return Checkpoint(number, arrays, notes)

    def restored(self, checkpoint: Checkpoint) -> Self:
        arrays, notes = checkpoint.arrays, checkpoint.notes
        failures = zip(notes["failures"], arrays["failure_parameters"].tolist(), strict=True)
        return replace(
            self,
            pieces=(Particles(*(arrays[name] for name in _STORED)),),
            sample=Particles(*(arrays[f"sample_{name}"] for name in _STORED)),
            simulations=arrays["simulations"],
            failed=arrays["failed"],
            accepted=notes["accepted"],
            proposals=notes["proposals"],
            failures=tuple(Failure(**{**one, "parameters": tuple(at)}) for one, at in failures),
            least_score=float(arrays["bounds"][0]),
            threshold=float(arrays["bounds"][1]),
            previews=tuple(
                preview.restored(_part(checkpoint, f"preview{back}"))
                for back, preview in enumerate(self.previews, 1)
            ),
        )


def _part(whole: Checkpoint, name: str) -> Checkpoint:
    prefix = f"{name}_"
    arrays = {k.removeprefix(prefix): v for k, v in whole.arrays.items() if k.startswith(prefix)}
    return Checkpoint(whole.generation, arrays, whole.notes[name])
