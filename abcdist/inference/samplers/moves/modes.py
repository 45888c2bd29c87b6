"""A reference that covers the tempered particles, and the mode of every optimum that they lack.

An optimum is covered if the posterior over the reference is no higher there than among the
particles. Otherwise walkers spread out from it, and a mixture is fitted to them. Nothing here
needs a mode's mass to be right: the passes that follow measure it.
"""

from __future__ import annotations

import numpy as np

from abcdist.arrays import Floats
from abcdist.inference.samplers.moves.effort import Effort
from abcdist.inference.samplers.moves.metropolis import (
    PARTICLE,
    Density,
    Moves,
    differences_from,
    evaluate,
    mix,
    untuned,
)
from abcdist.inference.samplers.moves.optimiser import folded
from abcdist.inference.samplers.moves.posterior import Space
from abcdist.inference.samplers.moves.reference import Reference, mixed
from abcdist.inference.samplers.moves.scripts import Journal, Rows, Script, State, picked, taken
from abcdist.stats.weights import normalised

_MOST_MODES = 24
_MOST_MISSES = 4  # optima in a row that turn out to be the peaks of known modes, as in a funnel
_UNCOVERED = 2.0  # in log ratio, which leaves room for a peak that is sharper than the fit's
_NEGLIGIBLE = 20.0  # in log mass, below the heaviest mode: far more than the estimate's error
_MOST_ROUNDS, _STEPS = 16, 16  # of the walkers, with a new fit for each round
_STEADY = 0.3  # a change in log mass over a round, below which the walkers have filled their mode


def covering(
    journal: Journal, space: Space, effort: Effort, particles: Rows, found: Rows
) -> Script[State]:
    """The reference; the count of modes ``added``; and of the optima that were ``left_out``."""

    def add(journal: Journal, state: State) -> Script[State]:
        modes = [_stored(state, number) for number in range(state["added"] + 1)]
        # An optimum that is lower than nearly all of the heaviest mode would need a far greater
        # volume to matter, and tempering would then have found it.
        high = found["values"] > max(modes, key=lambda mode: mode["log_mass"])["low_density"]
        excess = _excess(modes, found["optima"], found["values"])
        lacking = np.flatnonzero(high & (excess > _UNCOVERED) & ~state["tried"])
        if not len(lacking) or state["misses"] >= _MOST_MISSES:
            return {"done": True}
        left = (effort.left_for_search - journal.spent) / effort.walkers - 1
        if (rounds := int(min(_MOST_ROUNDS, left / _STEPS))) < 1 or len(modes) > _MOST_MODES:
            return {"left_out": len(lacking), "done": True}

        # The highest and the least covered take turns.
        best = lacking[np.argmax((excess if state["turn"] % 2 else found["values"])[lacking])]
        start = yield from _walkers(journal, space, effort.walkers, taken(found, best))
        mode = yield from _explore(journal, space, start, rounds, modes)
        tried = state["tried"] | (np.arange(len(high)) == best)
        if mode is None:
            return {"tried": tried, "misses": state["misses"] + 1}
        return {**_named(mode, len(modes)), "added": len(modes), "tried": tried, "misses": 0}

    start = {"added": 0, "misses": 0, "left_out": 0, "tried": np.zeros(len(found["values"]), bool)}
    state = yield from journal.repeat(add, {**_named(_mode(space, particles), 0), **start})
    modes = [_stored(state, number) for number in range(state["added"] + 1)]
    heaviest = max(mode["log_mass"] for mode in modes)
    modes = [mode for mode in modes if mode["log_mass"] > heaviest - _NEGLIGIBLE]
    shares = (normalised(np.array([mode["log_mass"] for mode in modes])) + 1 / len(modes)) / 2
    reference = mixed([Reference.stored_in(mode) for mode in modes], shares)
    return {**reference.stored(), **picked(state, "added", "left_out")}


def _named(mode: State, number: int) -> State:
    return {f"{number}_{name}": value for name, value in mode.items()}


def _stored(state: State, number: int) -> State:
    prefix = f"{number}_"
    return {name.removeprefix(prefix): state[name] for name in state if name.startswith(prefix)}


def _mode(space: Space, particles: Rows) -> State:
    reference = Reference.fitted(space, particles["points"])
    log_densities = particles["log_priors"] + particles["log_likelihoods"]
    log_ratios = log_densities - reference.log_density(particles["points"])
    return {
        **reference.stored(),
        "log_mass": float(np.median(log_ratios)),
        "highest_ratio": float(np.quantile(log_ratios, 0.99)),
        "low_density": float(np.quantile(log_densities, 0.02)),
    }


def _excess(modes: list[State], points: Floats, log_densities: Floats) -> Floats:
    """How far the log of posterior over reference passes its usual range, in the nearest mode."""
    if not len(points):
        return np.empty(0)
    covers = [Reference.stored_in(m).log_density(points) + m["highest_ratio"] for m in modes]
    return log_densities - np.max(covers, axis=0)


def _walkers(journal: Journal, space: Space, count: int, optimum: Rows) -> Script[Rows]:
    """The optimiser's steps have the mode's shape, but not its size. So many sizes are tried."""
    generator, centre = journal.generator(), optimum["optima"]
    noise = generator.standard_normal((count, len(centre)))
    noise *= np.append(0.0, 10 ** generator.uniform(-2, 1.5, count - 1))[:, None]
    points = folded(centre + np.einsum("ij,nj->ni", optimum["matrices"], noise), space.bounds)
    rows = yield from journal.run(evaluate, None, {"points": points})
    values = rows["log_priors"] + rows["log_likelihoods"]
    # A Gaussian's draws lie below its peak by half the dimension, and seldom by twice that.
    return taken(rows, np.resize(np.flatnonzero(values >= values[0] - len(centre) - 3), count))


def _explore(
    journal: Journal, space: Space, start: Rows, rounds: int, known: list[State]
) -> Script[State | None]:
    """The mode that the walkers fill. None if they drift into one that is known."""

    def spread(journal: Journal, state: State) -> Script[State]:
        walkers, count = picked(state, *PARTICLE), len(state["points"])
        mode = _mode(space, walkers)
        steady = abs(mode["log_mass"] - state["log_mass"]) < _STEADY and state["turn"] > 2
        earlier = differences_from(state["points"], np.full(count, 1 / count), journal.generator())
        reference = Reference.stored_in(mode)
        moves = Moves(Density(0, 1, 1), reference, earlier, state["frequencies"], _STEPS)
        moved = yield from mix(journal, moves, walkers, _STEPS)
        excess = _excess(known, moved["points"], moved["log_priors"] + moved["log_likelihoods"])
        merged = bool(np.quantile(excess, 0.75) < 0)
        done = merged or steady or state["turn"] + 1 >= rounds
        return {**moved, "log_mass": mode["log_mass"], "merged": merged, "done": done}

    state = yield from journal.repeat(spread, {**start, **untuned(), "log_mass": -np.inf})
    return None if state["merged"] else _mode(space, picked(state, *PARTICLE))
