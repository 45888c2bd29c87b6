"""Which parameters, and which combinations of them, the data determine.

A parameter to which the output is sensitive narrows quickly as the tolerance falls. Combinations
show in the principal components of the last population's correlation matrix: the particles spread
most along the sloppy direction, and least along the stiff one. Parameters with log-scale priors
enter as logarithms, in which a fixed product or ratio is a straight line.

The words stiff and sloppy are as in Gutenkunst et al. (2007, PLoS Comput. Biol. 3, e189).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from abcdist.analysis import weighted
from abcdist.analysis.samples import Sample, sample_of
from abcdist.analysis.text import listed, percent
from abcdist.archive.record import Record
from abcdist.arrays import Floats


@dataclass(frozen=True)
class Component:
    variance_share: float
    loadings: dict[str, float]  # a unit vector, in standard deviations of each parameter


def relative_ranges(record: Record, model: str) -> Floats:
    """(populations, parameters): the width of each 95% range over the first population's.

    NaN where the model has fewer than two particles. If it starts so, the first population in
    which it has a range stands in for the first.
    """
    widths = np.array([_widths(sample_of(record, each, model)) for each in record.populations])
    first = widths[(widths > 0).argmax(axis=0), np.arange(widths.shape[1])]
    return widths / np.where(first > 0, first, np.nan)


def _widths(sample: Sample) -> Floats:
    if len(sample) < 2:
        return np.full(len(sample.names), np.nan)
    low, high = weighted.quantiles(sample.coordinates, sample.weights, (0.025, 0.975))
    return high - low


def ranking_in_words(record: Record, sample: Sample) -> str:
    ranges = relative_ranges(record, sample.model)[-1]
    if len(record.populations) < 2 or np.isfinite(ranges).sum() < 2:
        return ""
    best, worst = int(np.nanargmin(ranges)), int(np.nanargmax(ranges))
    if ranges[worst] <= 1.25 * ranges[best]:
        return f"The 95% ranges are all near {percent(ranges[worst])} of their first width."
    return (
        f"{sample.names[best]} is best determined: its 95% range is {percent(ranges[best])} of its "
        f"width in the first population. {sample.names[worst]} is least so, at "
        f"{percent(ranges[worst])}."
    )


def components(sample: Sample) -> list[Component]:
    """Largest first. None if there are too few particles to span the parameters."""
    if len(sample) <= len(sample.names):
        return []
    matrix = weighted.correlation(sample.coordinates, sample.weights)
    varies = np.diag(matrix) > 0.5  # 1, or 0 for a parameter that has a single value
    varies[sample.prior.simplexes.lasts] = False  # that shares sum to 1 is not the data's doing
    variances, vectors = np.linalg.eigh(matrix[np.ix_(varies, varies)])
    found = []
    for variance, vector in zip(variances[::-1], vectors.T[::-1], strict=True):
        loadings = np.zeros(len(sample.names))
        loadings[varies] = vector * np.sign(vector[np.abs(vector).round(9).argmax()])
        share = max(float(variance), 0.0) / len(variances)
        found.append(Component(share, dict(zip(sample.names, loadings.tolist(), strict=True))))
    return found


def directions_in_words(sample: Sample) -> list[str]:
    found = components(sample)
    if len(found) < 2:
        return []
    sloppy, stiff = found[0], found[-1]
    # Independent parameters give unequal eigenvalues by chance, between the edges of Marchenko and
    # Pastur (1967). A direction is named only if their ratio is passed by half again.
    chance = min(np.sqrt(len(found) / sample.ess), 0.9)
    if sloppy.variance_share < 1.5 * ((1 + chance) / (1 - chance)) ** 2 * stiff.variance_share:
        return ["No direction is clearly stiffer than another: the correlations are weak."]
    return [
        f"Stiff direction ({percent(stiff.variance_share)} of the variance), which the data "
        f"restrict most: {_movement(stiff)}.",
        f"Sloppy direction ({percent(sloppy.variance_share)}), which they restrict least: "
        f"{_movement(sloppy)}.",
    ]


def _movement(component: Component) -> str:
    """The few parameters that make up most of a component, and which way each moves."""
    ranked = sorted(component.loadings.items(), key=lambda item: -round(abs(item[1]), 9))
    needed = int(np.searchsorted(np.cumsum([loading**2 for _, loading in ranked]), 0.85)) + 1
    main = ranked[: min(needed, 5)]
    rising = [name for name, loading in main if loading > 0]
    falling = [name for name, loading in main if loading < 0]
    more = ", with smaller parts of others" if needed > len(main) else ""
    if falling:
        return f"raising {listed(rising)} while lowering {listed(falling)}{more}"
    if len(rising) == 1:
        return f"changing {rising[0]} alone"
    return f"raising {listed(rising)} together{more}"
