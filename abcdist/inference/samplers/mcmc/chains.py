"""The chains so far, and what they do next.

All chains meet at the end of each round, and every decision is made there, from the chains alone.
So nothing depends on how the steps of a round were divided among workers.

- In burn-in, rounds go on until there are enough moves to judge the proposal by. It then takes the
  covariance of the chains, and the scale that jumped furthest. Once that holds steady it is fixed.
- In sampling, each round makes the chains longer, and so the thinning wider, until their ESS
  is the number of draws that was asked for.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from abcdist.arrays import Floats
from abcdist.inference.population import Failure, Population, kept_outputs
from abcdist.inference.progress import Checkpoint
from abcdist.inference.samplers.mcmc.diagnostics import ess, folded, r_hat
from abcdist.inference.samplers.mcmc.random_walk import (
    TRIED_SCALES,
    best_multiple,
    covariance_of,
    walk_for,
)
from abcdist.inference.samplers.mcmc.stepping import ChainStates, Round, Segment, earliest
from abcdist.inference.samplers.mcmc.traces import Moves, extended, last_in_each_cell, no_moves
from abcdist.inference.targets.base import Target
from abcdist.stats.coordinates import Coordinates

BURN_IN_SLOTS = 2 * len(TRIED_SCALES)  # so that a round tries every scale equally often
_LEAST_ADAPTATIONS, _MOST_ADAPTATIONS = 2, 8  # the second confirms the first; 8 span any scale
_STEADY = 1.5  # a scale that changes by less than this factor is good enough
_MARGIN = 1.25  # thinning loses a little, so the unthinned chains need this much more ESS
_MOST_SLOTS_PER_DRAW = 6  # then every other slot is dropped, which bounds memory
_APART = 1.1  # an R-hat above this shows chains that have not mixed (Gelman and Rubin 1992)
_PATIENCE = 8  # how many times longer than each chain needs alone, for chains that stay apart
_MOST_MOVES_PER_DRAW = 1000  # for each parameter; chains that need more are given up on
_STORED_ESS_RATIO = "worth"  # its name in a checkpoint. The other names there are those of fields


@dataclass(frozen=True)
class Setup:
    """What stays fixed while the chains run."""

    number: int  # of the population that they will make
    key: int
    target: Target
    particles: int
    draws: int  # from each chain
    space: Coordinates
    start_ess: float  # of the population that they start from
    log_evidence: float  # likewise


@dataclass(frozen=True)
class Tuning:
    """What the rounds so far have decided. Checkpoints store these fields by name."""

    scale: float
    start: int = 0  # the first step of this round
    stride: int = 1
    acceptance: float = 1.0
    adaptations: int = 0
    earlier_moves: int = 0  # up to the last adaptation
    burn_in: int = 0  # its length in steps, once it is over
    explored: int = 0  # the steps after which each chain had covered its own region
    ess_ratio: float = 0.0  # the ESS so far, over that which is needed
    complete: bool = False


@dataclass(frozen=True)
class Chains:
    """Immutable, so that an interrupt always finds a consistent state to save."""

    setup: Setup
    tuning: Tuning
    covariance: Floats
    states: ChainStates
    points: Floats  # a trace of parameters and distances. Slot 0 is where it began
    outputs: Floats  # the same for the outputs of the first chains
    moves: tuple[tuple[Moves, Moves], ...] = ()  # of both, in this round
    failures: tuple[Failure, ...] = ()

    @property
    def slots(self) -> int:
        return self.setup.draws if self.tuning.burn_in else BURN_IN_SLOTS

    @property
    def steps_left(self) -> int:
        """In this round, over all chains."""
        stop = self.tuning.start + self.tuning.stride * self.slots
        return int((stop - self.states.steps).sum())

    @property
    def fraction(self) -> float:
        """A forecast of how much of the sampling is done."""
        tuning = self.tuning
        sampled = float(self.states.steps.mean()) - tuning.burn_in
        return min(0.99, tuning.ess_ratio * sampled / max(tuning.start - tuning.burn_in, 1))

    def round(self) -> Round:
        setup, tuning = self.setup, self.tuning
        return Round(
            key=setup.key,
            target=setup.target,
            chains=len(self.points),
            chains_with_outputs=len(self.outputs),
            walk=walk_for(setup.space, self.covariance),
            scales=tuning.scale * (np.ones(1) if tuning.burn_in else TRIED_SCALES),
            start=tuning.start,
            stride=tuning.stride,
            slots=self.slots,
            acceptance=tuning.acceptance,
        )

    def add(self, segment: Segment) -> Chains:
        states = self.states.copy()
        for name, array in states.arrays().items():
            array[segment.states.labels] = getattr(segment.states, name)
        moves = (*self.moves, (segment.points, segment.outputs))
        added = replace(
            self, states=states, moves=moves, failures=earliest(self.failures, segment.failures)
        )
        return replace(added, moves=(added._joined_moves(),)) if len(moves) > 100 else added

    def after_round(self) -> Chains:
        points, outputs = self._joined_moves()
        steps, moves = self.states.steps, int(self.states.moves.sum())
        ended = replace(
            self,
            tuning=replace(
                self.tuning, start=int(steps[0]), acceptance=max(moves, 1) / steps.sum()
            ),
            points=extended(self.points, [points], self.slots),
            outputs=extended(self.outputs, [outputs], self.slots),
            moves=(),
        )
        fresh_moves = moves - self.tuning.earlier_moves
        return ended._judged(fresh_moves) if self.tuning.burn_in else ended._adapted(fresh_moves)

    def _joined_moves(self) -> tuple[Moves, Moves]:
        none = no_moves(self.points.shape[2]), no_moves(self.outputs.shape[2])
        points, outputs = zip(none, *self.moves, strict=True)
        return last_in_each_cell(points), last_in_each_cell(outputs)

    def _adapted(self, moves: int) -> Chains:
        tuning, dimensions = self.tuning, len(self.covariance)
        fresh = replace(self, points=self.points[:, -1:], outputs=self.outputs[:, -1:])
        if moves < max(200, (5 + dimensions) * len(self.points)):
            return replace(fresh, tuning=replace(tuning, stride=2 * tuning.stride))
        theta = self.points[:, 1:, :-1]
        visited = self.setup.space.to_points(theta.reshape(-1, theta.shape[2]))
        seen = covariance_of(visited, np.full(len(visited), 1 / len(visited)))
        independent = min(moves / dimensions, len(visited))  # about a move for each dimension
        share = independent / (independent + self.setup.start_ess)
        multiple = best_multiple(self.states.jumps.sum(axis=0))
        tuning = replace(
            tuning,
            scale=tuning.scale * multiple,
            adaptations=tuning.adaptations + 1,
            earlier_moves=tuning.earlier_moves + moves,
        )
        steady = 1 / _STEADY < multiple < _STEADY
        if tuning.adaptations >= (_LEAST_ADAPTATIONS if steady else _MOST_ADAPTATIONS):
            tuning = replace(tuning, burn_in=tuning.start, stride=int(1 / tuning.acceptance))
        return replace(
            fresh,
            tuning=tuning,
            covariance=share * seen + (1 - share) * self.covariance,
            states=replace(self.states, jumps=np.zeros_like(self.states.jumps)),
        )

    def _judged(self, moves: int) -> Chains:
        """With a verdict on whether the chains are long enough, or never will be."""
        tuning, draws = self.tuning, len(self.points) * self.setup.draws
        traces = np.moveaxis(self.points[:, 1:, :-1], 2, 0)
        sampled, needed = tuning.start - tuning.burn_in, _MARGIN * draws
        # Counting the moves guards against a whole number that merely has not changed yet.
        ratio = min(moves, *map(ess, traces), *(ess(folded(trace)) for trace in traces)) / needed
        explored = tuning.explored
        if not explored and ratio < 1 and min(moves, *map(_ess_apart, traces)) >= needed:
            explored = sampled
        apart = 0 < explored <= sampled / _PATIENCE and max(map(r_hat, traces)) > _APART
        hopeless = apart or moves > _MOST_MOVES_PER_DRAW * len(traces) * draws
        tuning = replace(
            tuning, ess_ratio=ratio, explored=explored, complete=ratio >= 1 or hopeless
        )
        if tuning.complete or traces.shape[2] < _MOST_SLOTS_PER_DRAW * self.setup.draws:
            return replace(self, tuning=tuning)
        tuning = replace(tuning, stride=2 * tuning.stride)
        return replace(
            self, tuning=tuning, points=self.points[:, ::2], outputs=self.outputs[:, ::2]
        )

    def population(self) -> Population:
        """The thinned draws, chain by chain."""
        setup, tuning, count = self.setup, self.tuning, len(self.points)
        every = self.points.shape[1] // setup.draws
        points, outputs = self.points[:, every::every], self.outputs[:, every::every]
        traces = np.moveaxis(points[:, :, :-1], 2, 0)
        kept = np.arange(setup.draws) * count + np.arange(count)[:, None] < setup.particles
        labels, draws = np.nonzero(kept)
        thinning = every * tuning.stride
        return Population(
            number=setup.number,
            tolerance=setup.target.level,
            models=np.zeros(setup.particles, dtype=np.int64),
            parameters=points[kept][:, :-1].copy(),
            # On the scale of SMC's weights, since a later generation may pool the two.
            log_weights=np.full(setup.particles, setup.log_evidence - math.log(setup.particles)),
            distances=points[kept][:, -1].copy(),
            proposal_numbers=(tuning.burn_in + (draws + 1) * thinning - 1) * count + labels,
            outputs=outputs[kept[: len(outputs)]][: kept_outputs(outputs.shape[2])],
            proposals=int(self.states.steps.sum()),
            simulations=self.states.simulations.sum(keepdims=True),
            failed=self.states.failed.sum(keepdims=True),
            failures=self.failures,
            extras={
                "chain": labels,
                "r_hat": np.array([r_hat(trace) for trace in traces]),
                "ess": np.array([ess(trace) for trace in traces]) * kept.mean(),
                "burn_in": np.array([tuning.burn_in]),
                "thinning": np.array([thinning]),
                "moves": self.states.moves,
            },
        )

    def checkpoint(self) -> Checkpoint:
        points, outputs = self._joined_moves()
        arrays = {
            **self.states.arrays(),
            **{name: getattr(self, name) for name in ("covariance", "points", "outputs")},
            **{f"point_{name}": array for name, array in vars(points).items()},
            **{f"output_{name}": array for name, array in vars(outputs).items()},
        }
        tuning = asdict(self.tuning)
        tuning[_STORED_ESS_RATIO] = tuning.pop("ess_ratio")
        notes = {
            "tuning": tuning,
            "failures": [asdict(failure) for failure in self.failures],
        }
        return Checkpoint(self.setup.number, arrays, notes)

    def restored(self, checkpoint: Checkpoint) -> Chains:
        arrays, failures = checkpoint.arrays, checkpoint.notes["failures"]
        points, outputs = (
            Moves(arrays[f"{k}_cells"], arrays[f"{k}_values"]) for k in ("point", "output")
        )
        tuning = dict(checkpoint.notes["tuning"])
        tuning["ess_ratio"] = tuning.pop(_STORED_ESS_RATIO)
        return Chains(
            self.setup,
            Tuning(**tuning),
            arrays["covariance"],
            ChainStates(*(arrays[name] for name in self.states.arrays())),
            arrays["points"],
            arrays["outputs"],
            ((points, outputs),),
            tuple(Failure(**{**one, "parameters": tuple(one["parameters"])}) for one in failures),
        )


def _ess_apart(trace: Floats) -> float:
    """The ESS that the chains would have if they agreed: each is ranked within itself."""
    ranks = [np.searchsorted(np.sort(chain), chain) for chain in trace]
    return ess(np.array([chain - chain.mean() for chain in ranks]))
