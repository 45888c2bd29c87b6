"""Metropolis-Hastings moves of many particles at once, and how many of them to make.

At each step a particle picks one of several proposals:

- a fresh draw from the reference mixture, which can jump between modes;
- a step within its own component of that mixture, which stays efficient in many dimensions;
- a multiple of the difference between two earlier particles (differential evolution, ter Braak
  2006), which follows ridges that the mixture does not;
- the same in one coordinate, for parameters that the data leave free.

Each has several sizes. Between rounds, those that moved particles further become more frequent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from abcdist.arrays import Floats, Integers, Seeds
from abcdist.inference.samplers.moves.posterior import Posterior
from abcdist.inference.samplers.moves.reference import FRESH, Reference
from abcdist.inference.samplers.moves.scripts import Journal, Rows, Script, State, picked
from abcdist.stats.streams import derive, uniforms
from abcdist.stats.weights import multinomial, systematic

_FRESH, _LOCAL, _DIFFERENCE, _COORDINATE = range(4)
_KINDS = np.repeat([_FRESH, _LOCAL, _DIFFERENCE, _COORDINATE], [1, 4, 4, 2])
_SIZES = np.array([FRESH, 1.0, 0.6, 0.25, 0.08, 1.0, 0.25, 0.05, 0.008, 1.0, 0.05])
_EVEN_SHARE = 0.25  # of the steps is shared equally, since distance is not all that matters
_FIRST_FRESH = 0.4
_MIXED = 0.3  # the greatest correlation between a particle's start and end that counts as mixed
_MOST_STEPS = 16  # in a round, so that the proposals are tuned and the workers report often
_EARLIER = 500
PARTICLE = ("points", "log_priors", "log_likelihoods")


@dataclass(frozen=True)
class Density:
    """The reference, the prior and the likelihood, each to a power, multiplied together."""

    reference: float
    prior: float
    likelihood: float

    def log(self, log_references: Floats, log_priors: Floats, log_likelihoods: Floats) -> Floats:
        total = self.prior * log_priors + self.likelihood * log_likelihoods
        return total + self.reference * log_references if self.reference else total


@dataclass(frozen=True)
class Moves:
    density: Density
    reference: Reference
    earlier: Floats  # points whose differences are the steps of differential evolution
    frequencies: Floats  # of the proposals
    steps: int = 1


def untuned() -> State:
    """Fresh draws come first, since under a good reference one is all that it takes."""
    frequencies = np.where(_KINDS == _FRESH, _FIRST_FRESH, (1 - _FIRST_FRESH) / (len(_KINDS) - 1))
    return {"frequencies": frequencies, "steps": 3}


def differences_from(points: Floats, weights: Floats, generator: np.random.Generator) -> Floats:
    """`Moves.earlier`: enough to give every direction, and few enough to send in each round."""
    return points[systematic(weights, min(len(points), _EARLIER), generator.random())]


def evaluate(posterior: Posterior, _: None, keys: Seeds, rows: Rows) -> Rows:
    return dict(zip(PARTICLE, (rows["points"], *posterior(rows["points"])), strict=True))


def move(posterior: Posterior, moves: Moves, keys: Seeds, rows: Rows) -> Rows:
    """Also gives the squared distance that each proposal moved each particle, in sds."""
    points, log_priors, log_likelihoods = (rows[name].copy() for name in PARTICLE)
    reference, density = moves.reference, moves.density
    log_references = reference.log_density(points)
    jumps = np.zeros((len(keys), len(_KINDS)), dtype=np.float32)
    sds = moves.earlier.std(axis=0) + 1e-300
    for step in range(moves.steps):
        step_keys = derive(keys, step)
        options = multinomial(np.cumsum(moves.frequencies), step_keys)
        proposed = _propose(moves, options, points, derive(step_keys, 1))
        new_priors, new_likelihoods = posterior(proposed)
        new_references = reference.log_density(proposed)

        log_ratios = density.log(new_references, new_priors, new_likelihoods)
        log_ratios -= density.log(log_references, log_priors, log_likelihoods)
        log_ratios -= np.where(_KINDS[options] <= _LOCAL, new_references - log_references, 0.0)
        moved = np.flatnonzero(np.log(uniforms(step_keys, 2)) < log_ratios)

        arrivals = proposed.take(moved, axis=0)
        ways = (arrivals - points.take(moved, axis=0)) / sds
        jumps[moved, options[moved]] += (ways * ways).sum(axis=1)
        points[moved], log_references[moved] = arrivals, new_references[moved]
        log_priors[moved], log_likelihoods[moved] = new_priors[moved], new_likelihoods[moved]
    return dict(
        zip((*PARTICLE, "jumps"), (points, log_priors, log_likelihoods, jumps), strict=True)
    )


def _propose(moves: Moves, options: Integers, points: Floats, keys: Seeds) -> Floats:
    kinds, sizes, proposed = _KINDS[options], _SIZES[options], np.empty_like(points)
    if len(rows := np.flatnonzero(kinds <= _LOCAL)):
        proposed[rows] = moves.reference.step(points.take(rows, axis=0), sizes[rows], keys[rows])
    if len(rows := np.flatnonzero(kinds >= _DIFFERENCE)):
        first, second, column, jitter = uniforms(keys[rows], np.arange(4)[:, None])
        count, dimensions = moves.earlier.shape
        steps = moves.earlier.take((first * count).astype(int), axis=0)
        steps -= moves.earlier.take((second * count).astype(int), axis=0)
        alone = np.arange(dimensions) == (column * dimensions).astype(int)[:, None]
        steps *= alone | (kinds[rows] == _DIFFERENCE)[:, None]
        steps *= (sizes[rows] * (1.2 - 0.8 * jitter))[:, None]
        proposed[rows] = points.take(rows, axis=0) + steps
    return proposed


def mix(journal: Journal, moves: Moves, start: Rows, most: int) -> Script[State]:
    """Move particles until they have forgotten their start, or have taken ``most`` steps.

    ``moves.steps`` is a guess at how many that takes. The result has the particles, the tuning for
    next time, and the steps that were ``taken``.
    """

    def round(journal: Journal, state: State) -> Script[State]:
        steps = max(1, min(state["steps"] - state["taken"], most - state["taken"], _MOST_STEPS))
        tuned = replace(moves, frequencies=state["frequencies"], steps=steps)
        moved = yield from journal.run(move, tuned, picked(state, *PARTICLE), steps)
        taken, left = state["taken"] + steps, _correlation(start, moved)
        # Correlations fall about geometrically, which gives the steps that are needed in all.
        needed = taken * math.log(_MIXED) / math.log(min(max(left, 0.05), 0.97))
        return {
            **picked(moved, *PARTICLE),
            "frequencies": _tuned(state["frequencies"], moved["jumps"]),
            "steps": min(math.ceil(1.1 * needed), 2 * taken),
            "taken": taken,
            "done": left <= _MIXED or taken >= most,
        }

    tuning = {"frequencies": moves.frequencies, "steps": moves.steps, "taken": 0}
    state = yield from journal.repeat(round, {**start, **tuning, "done": most < 1})
    return picked(state, *PARTICLE, *tuning)


def _tuned(frequencies: Floats, jumps: Floats) -> Floats:
    gains = jumps.sum(axis=0, dtype=float) / frequencies
    if not gains.sum() > 0:
        return untuned()["frequencies"]
    return (1 - _EVEN_SHARE) * gains / gains.sum() + _EVEN_SHARE / len(gains)


def _correlation(before: Rows, after: Rows) -> float:
    """The greatest, over the coordinates and the rank of the likelihood, beyond chance."""

    def centred(rows: Rows) -> Floats:
        ranks = np.searchsorted(np.sort(rows["log_likelihoods"]), rows["log_likelihoods"])
        columns = np.column_stack([rows["points"], ranks])
        return columns - columns.mean(axis=0)

    first, second = centred(before), centred(after)
    with np.errstate(all="ignore"):
        sizes = np.sqrt((first**2).sum(axis=0)) * np.sqrt((second**2).sum(axis=0))
        correlations = np.nan_to_num((first * second).sum(axis=0) / sizes)
    return float(correlations.max()) - 1 / math.sqrt(len(first))
