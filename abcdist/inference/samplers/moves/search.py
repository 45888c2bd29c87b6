"""Look for modes by optimising from many starts, until the best has been reached from several.

Tempering follows volume, so it can pass by a narrow mode that an optimiser falls into. Most starts
are draws from the prior. The others are good optima with a few coordinates drawn again, which gets
off the plateaus where a parameter has no effect.
"""

from __future__ import annotations

import math

import numpy as np

from abcdist.arrays import Flags, Floats
from abcdist.inference.samplers.moves import optimiser
from abcdist.inference.samplers.moves.effort import Effort
from abcdist.inference.samplers.moves.posterior import Space
from abcdist.inference.samplers.moves.scripts import (
    Journal,
    Rows,
    Script,
    State,
    picked,
    stacked,
    taken,
)

_HITS = 6  # starts that must reach the best optimum. An equally likely one is missed 1 time in 400
_FEW_DIMENSIONS = 8  # up to which an optimiser is so cheap that twice as many are started
_ITERATIONS = 20  # in a round, after which finished optimisers are replaced
_RESTARTED = 0.25  # the share of the later starts that come from an optimum
_ELITE = 24  # the best optima, from which those are taken
# First step sizes, in the prior's interquartile ranges. Small ones stay in a narrow basin, and
# large ones smooth over ripples.
_NARROW, _WIDE = 0.02, 0.4
OPTIMUM = ("optima", "values", "matrices", "fresh")


def search(journal: Journal, space: Space, effort: Effort) -> Script[Rows]:
    """Each optimiser's optimum, its log density and shape, and whether it began from the prior."""
    count, began = effort.optimisers, journal.spent
    least = count * (2 if effort.dimensions <= _FEW_DIMENSIONS else 1)
    each_iteration = optimiser.offspring(effort.dimensions)
    none = taken(_starts(space, 1, None, journal.generator()), slice(0))
    names = tuple(none)

    def round(journal: Journal, state: State) -> Script[State]:
        running, spent = picked(state, *names), journal.spent - began
        found = {name: state[f"found_{name}"] for name in OPTIMUM}
        starts = int(found["fresh"].sum() + running["fresh"].sum())
        # Until half have arrived, few hits are no sign of trouble.
        unsure = starts < least or (hits(found) < _HITS and 2 * len(running["values"]) <= starts)
        if unsure and starts < effort.most_starts and spent < effort.most_search:
            fresh = _starts(space, count - len(running["values"]), found, journal.generator())
            running = stacked([running, fresh])
        allowed = (0.7 * effort.left_for_search - spent) / max(len(running["values"]), 1)
        iterations = int(min(_ITERATIONS, max(allowed, 0) / each_iteration))
        ended = np.ones(len(running["values"]), dtype=bool)
        done = not (iterations and len(ended))
        if not done:
            cost = iterations * each_iteration
            running = yield from journal.run(optimiser.optimise, iterations, running, cost)
            ended = optimiser.arrived(running)
        found = stacked([found, taken(running, ended & (running["values"] > -np.inf))])
        return {**taken(running, ~ended), **{f"found_{k}": found[k] for k in OPTIMUM}, "done": done}

    start = {**none, **{f"found_{name}": none[name] for name in OPTIMUM}}
    state = yield from journal.repeat(round, start)
    return {name: state[f"found_{name}"] for name in OPTIMUM}


def hits(found: Rows) -> int:
    """The starts from the prior that ended as high as the best, for a posterior's purposes."""
    values, dimensions = found["values"], found["optima"].shape[1]
    near = values >= values.max(initial=-np.inf) - 0.5 - 0.5 * math.sqrt(dimensions)
    return int((near & found["fresh"]).sum())


def _starts(space: Space, count: int, found: Rows | None, generator: np.random.Generator) -> Rows:
    points = space.drawn(count, generator)
    shape = points.shape
    widths = _NARROW * (_WIDE / _NARROW) ** generator.random((count, 1)) * np.ones(shape)
    fresh: Flags = np.ones(count, dtype=bool)
    if found is not None and len(found["values"]):
        fresh = generator.random(count) >= _RESTARTED
        elite = np.argsort(-found["values"], kind="stable")[:_ELITE]
        parents: Floats = found["optima"][generator.choice(elite, count)]
        kept = (generator.random(shape) > generator.uniform(0.1, 0.4, (count, 1))) & ~fresh[:, None]
        points, widths = np.where(kept, parents, points), np.where(kept, widths / 4, widths)
    widths = np.maximum(widths * space.spread(), 0.5 * space.discrete)
    return {**optimiser.started(points, widths), "fresh": fresh}
