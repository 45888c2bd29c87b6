"""Whether a user's function or program is random, which only running it can show.

Noise in ``observe`` gives a likelihood only if the outputs follow from the parameters. So a few
parameter sets are each simulated under two seeds before a run. A simulator may be random only for
some parameters, so a small share of the likelihood's simulations is repeated as well.
"""

from __future__ import annotations

import numpy as np

from abcdist.arrays import Flags, Floats, Seeds
from abcdist.errors import SimulatorError
from abcdist.models.base import Cutoff, Outcome, Runner, Simulated
from abcdist.stats.streams import derive

MOST_TRIALS = 12  # two tosses of a coin agree this often in a row one time in 4,000
_ENOUGH_TRIALS = 2  # of those whose outputs could hardly agree by chance
_ROUNDING = 1e-9  # relative: a sum over threads differs by less from one call to the next
_REPEATED_ONE_IN = 500  # costs 0.2%, and still makes dozens of checks in the posterior
_ANOTHER_SEED = 0  # this number of a seed's stream


def where_random(runner: Runner, names: tuple[str, ...], trials: Floats) -> str | None:
    """The parameters, in words, at which two seeds gave different outputs; None if there are none.

    Counts may agree by chance, as do the outputs of a population that died out at once. So only
    trials with fractional outputs that no other trial gave count towards stopping early.
    """
    convincing: set[bytes] = set()
    for number, theta in enumerate(trials[:, None]):
        seeds = derive(0, number)
        first = runner(theta, seeds)
        if first.outcomes[0] != Outcome.OK:
            continue
        if _differ(first, runner(theta, derive(seeds, _ANOTHER_SEED))).any():
            return in_words(names, theta[0])
        if (first.outputs[np.isfinite(first.outputs)] % 1).any():
            convincing.add(first.outputs.tobytes())
        if len(convincing) == _ENOUGH_TRIALS:
            break
    return None


class SpotChecked(Runner):
    """Repeats a few rows under another seed, and raises if their outputs change.

    The rows are chosen by their parameters' bits, so the choice does not depend on the batches.
    """

    def __init__(self, runner: Runner, names: tuple[str, ...]) -> None:
        self._runner, self._names = runner, names

    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        ran = self._runner(theta, seeds)
        bits = np.ascontiguousarray(theta, dtype=float).view(np.uint64)
        chosen = derive(bits.sum(axis=1), 0) % np.uint64(_REPEATED_ONE_IN) == 0
        if self._runner.shares_stream:  # its rows may depend on each other, so repeat all or none
            chosen[:] = chosen[:1].any()
        if len(rows := np.flatnonzero(chosen)):
            again = self._runner(theta[rows], derive(seeds[rows], _ANOTHER_SEED))
            if (differ := _differ(Simulated(ran.outputs[rows], ran.outcomes[rows]), again)).any():
                raise SimulatorError(
                    "The simulator has no likelihood, because "
                    + is_random(in_words(self._names, theta[rows[differ][0]]))
                )
        return ran


def is_random(where: str) -> str:
    """The end of "it has no likelihood, because"."""
    return (
        f"it is random: two seeds gave different outputs {where}. Leave all the noise to observe, "
        "or choose a distance that needs no likelihood."
    )


def _differ(first: Simulated, second: Simulated) -> Flags:
    same = np.isclose(first.outputs, second.outputs, rtol=_ROUNDING, atol=0, equal_nan=True)
    return (first.outcomes == Outcome.OK) & (second.outcomes == Outcome.OK) & ~same.all(axis=1)


def in_words(names: tuple[str, ...], row: Floats) -> str:
    pairs = [f"{name} = {value!r}" for name, value in zip(names, row.tolist(), strict=True)]
    return f"at {', '.join(pairs)}" if pairs else "for the same input"
