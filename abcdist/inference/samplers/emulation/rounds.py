"""The simulations of every round, as one sample from the mixture of the rounds' proposals."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Array, Floats, Integers
from abcdist.inference.population import Population
from abcdist.inference.samplers.emulation.proposal import RoundProposal
from abcdist.problem.bound import BoundProblem
from abcdist.stats.streams import derive

Round = Mapping[str, Array]  # as a population's extras store it


def round_of(
    problem: BoundProblem, simulated: Population, proposal: RoundProposal, key: int
) -> dict[str, Array]:
    points = np.full(simulated.parameters.shape, np.nan)
    for model, part in zip(problem.models, proposal.parts, strict=True):
        rows = np.flatnonzero(simulated.models == model.index)
        points[np.ix_(rows, model.columns)] = part.points(
            derive(key, simulated.proposal_numbers[rows])
        )
    return {
        **proposal.arrays(),
        "proposal_count": np.array([simulated.proposals]),
        "sample_models": simulated.models,
        "sample_points": points,
        "sample_outputs": simulated.outputs,
    }


@dataclass(frozen=True)
class Rounds:
    """From the latest back."""

    models: Integers
    points: Floats  # in the columns of a population
    outputs: Floats
    recent: int  # how many are of the latest round
    proposals: list[tuple[int, RoundProposal]]  # each with the number drawn from it

    @staticmethod
    def of(rounds: Sequence[Round]) -> Rounds:
        models, points, outputs = (
            np.concatenate([one[f"sample_{name}"] for one in reversed(rounds)])
            for name in ("models", "points", "outputs")
        )
        proposals = [(int(r["proposal_count"][0]), RoundProposal.stored_in(r)) for r in rounds]
        return Rounds(models, points, outputs, len(rounds[-1]["sample_models"]), proposals)

    def log_weights(self, problem: BoundProblem, model: int, points: Floats) -> Floats:
        """The prior over the density of all the simulations together. Summed over those that
        meet a condition, the weights estimate its prior probability."""
        terms = [
            math.log(count * proposal.model_shares[model])
            + proposal.parts[model].log_ratio_at(points)
            for count, proposal in self.proposals
        ]
        log_prior = math.log(problem.probabilities[model]) - problem.models[model].prior.log_mass
        return log_prior - np.logaddexp.reduce(terms, axis=0)
