"""What adjustment regresses on: a few numbers that say how each particle missed the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from abcdist.analysis.samples import Sample
from abcdist.arrays import Floats, Integers
from abcdist.inference.population import Population
from abcdist.inference.record import Record
from abcdist.inference.summaries.learned import Learned

_LEAST_PARTICLES = 50
_MOST_GAPS = 40


class NotAdjustable(Exception):
    """Its text is the reason."""


@dataclass(frozen=True)
class Gaps:
    values: Floats  # (the first so many particles, gaps), centred and uncorrelated
    data: Floats  # the same numbers for the observed data
    near: Integers  # the half of those particles that came nearest


def gaps_of(record: Record, population: Population, sample: Sample) -> Gaps:
    if record.definition.settings.get("distance") == "likelihood":
        raise NotAdjustable("the likelihood leaves no tolerance to correct for")
    rows = sample.rows[sample.rows < len(population.outputs)]
    if len(rows) < _LEAST_PARTICLES:
        raise NotAdjustable(f"that takes {_LEAST_PARTICLES} with outputs, and it has {len(rows)}")
    gaps = population.outputs[rows] - record.definition.data.values.ravel()
    import os
    if (learned := Learned.stored_in(population.extras)) and not os.environ.get("RAW"):
        gaps = learned.gaps(population.outputs[rows])
    gaps = gaps[:, np.isfinite(gaps).all(axis=0) & (np.ptp(gaps, axis=0) > 0)]
    if not gaps.size:
        raise NotAdjustable("their outputs are all the same")
    gaps = gaps / np.abs(gaps).max(axis=0)
    distances = population.distances[rows]
    return Gaps(*_principal(gaps / gaps.std(axis=0)), np.argsort(distances)[: len(rows) // 2])


def _principal(gaps: Floats) -> tuple[Floats, Floats]:
    """The leading principal components, each with variance 1."""
    _, sizes, axes = np.linalg.svd(gaps - gaps.mean(axis=0), full_matrices=False)
    count = min(_MOST_GAPS, len(gaps) // 20, int((sizes > 1e-9 * sizes[0]).sum()))
    scores = gaps @ axes[:count].T / sizes[:count] * np.sqrt(len(gaps))
    centre = scores.mean(axis=0)
    if (centre**2).sum() > 2 * ((scores - centre) ** 2).sum(axis=1).max():
        raise NotAdjustable(
            "the data lie outside the cloud of their outputs, where a regression would be a guess. "
            "A model without noise does that"
        )
    return scores - centre, -centre
