"""One model's posterior as a density: the mean of a few mixtures, each fitted without one fold.

So every particle has a mixture that never saw it. That one judges whether the outputs help to
predict the parameters, and that one adjusts the particle.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from abcdist.analysis.draws.bounds import Bounds
from abcdist.analysis.draws.experts import Cases, Experts, choose, fit_experts
from abcdist.analysis.draws.gaps import Gaps, NotAdjustable
from abcdist.analysis.samples import Sample, sample_of
from abcdist.analysis.weighted import moments, standardised
from abcdist.arrays import Floats, Integers
from abcdist.inference.record import Record

_FOLDS = 5
_MOST_FITTED = 20_000  # particles in one fit
_LEAST_PARTICLES = 20  # distinct ones
_CONVINCING = 2.0  # standard errors


@dataclass(frozen=True)
class _Space:
    """The real parameters that vary, unbounded and standardised."""

    columns: list[int]
    bounds: list[Bounds]
    centre: Floats
    scale: Floats

    def values(self, points: Floats, others: Floats) -> Floats:
        values, opened = others.copy(), points.T * self.scale + self.centre
        for column, bounds, coordinate in zip(self.columns, self.bounds, opened.T, strict=True):
            values[:, column] = bounds.closed(coordinate)
        return values


@dataclass(frozen=True)
class Density:
    sample: Sample
    space: _Space
    cases: Cases  # the covariates are 1, the whole-number parameters, and any gaps
    given: int  # how many covariates come before the gaps
    folds: list[Integers]
    fits: list[Experts]
    data: Floats | None = None  # where the data stand among the gaps

    @staticmethod
    def fitted(record: Record, sample: Sample) -> Density | None:
        """None if there is nothing to fit, or too little to fit it to."""
        varying = np.flatnonzero(np.ptp(sample.values, axis=0) > 0).tolist()
        whole = [column for column in varying if _is_whole(sample, column)]
        real = [column for column in varying if column not in whole]
        if not real or len(np.unique(sample.values[:, real[0]])) < _LEAST_PARTICLES:
            return None
        bounds = [_bounds(record, sample, column) for column in real]
        opened = np.column_stack(
            [one.opened(sample.values[:, column]) for one, column in zip(bounds, real, strict=True)]
        )
        even = np.full(len(sample), 1 / len(sample))
        space = _Space(real, bounds, *moments(opened, even))
        covariates = np.vstack([np.ones(len(sample)), standardised(sample.values, even).T[whole]])
        points = np.ascontiguousarray(((opened - space.centre) / space.scale).T)
        cases = Cases(covariates, points, np.maximum(sample.weights, 1e-100))
        return Density(sample, space, cases, len(covariates), *_cross_fitted(cases, len(sample)))

    @property
    def adjusts(self) -> bool:
        return self.data is not None

    def regressed_on(self, gaps: Gaps) -> Density:
        """With the gaps as covariates, if held-out particles near the data clearly gain by it."""
        count = len(gaps.values)
        covariates = np.vstack([self.cases.covariates[:, :count], gaps.values.T])
        cases = Cases(covariates, self.cases.points[:, :count], self.cases.weights[:count])
        folds, fits = _cross_fitted(cases, count)
        regressed = replace(self, cases=cases, folds=folds, fits=fits, data=gaps.data)
        gains = (regressed._held_out() - self._held_out()[:count])[gaps.near]
        weights = cases.where(gaps.near).weights
        gain = weights @ gains
        if not gain > _CONVINCING * np.linalg.norm(weights * (gains - gain)):
            raise NotAdjustable("their outputs do not help to predict held-out particles")
        return regressed

    def adjusted(self, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Each particle moved along its own component's regression to the data, and reweighted
        by how that component's share changes on the way. One without outputs gets no weight."""
        values, weights = self.sample.values.copy(), np.zeros(len(self.sample))
        for rows, experts in zip(self.folds, self.fits, strict=True):
            cases, goal = self.cases.where(rows), self._at_the_data(rows)
            own = choose(experts.log_joint(cases), generator)
            points = cases.points + experts.means(own, goal - cases.covariates)
            values[rows] = self.space.values(points, values[rows])
            change = experts.log_shares(goal) - experts.log_shares(cases.covariates)
            ratios = np.exp(np.minimum(change[own, np.arange(len(rows))], 3.0))
            weights[rows] = self.cases.weights[rows] * ratios
        return values, weights / weights.sum()

    def smoothed(self, parents: Integers, generator: np.random.Generator) -> Floats:
        """Fresh real parameters, given each parent's whole numbers."""
        values, turns = self.sample.values[parents], generator.permutation(len(parents))
        for rows, experts in zip(np.array_split(turns, _FOLDS), self.fits, strict=True):
            points = experts.draw(self._at_the_data(parents[rows]), generator)
            values[rows] = self.space.values(points, values[rows])
        return values

    def _at_the_data(self, rows: Integers) -> Floats:
        covariates = self.cases.covariates[:, rows]
        if self.data is not None:
            covariates[self.given :] = self.data[:, None]
        return covariates

    def _held_out(self) -> Floats:
        pairs = zip(self.folds, self.fits, strict=True)
        return np.concatenate([fit.log_density(self.cases.where(rows)) for rows, fit in pairs])


def _cross_fitted(cases: Cases, count: int) -> tuple[list[Integers], list[Experts]]:
    """Folds are runs of neighbours, so that the repeats of a Markov chain stay together."""
    folds, fits = np.array_split(np.arange(count), _FOLDS), []
    for rows in folds:
        others = np.delete(np.arange(count), rows)
        stride = -(-len(others) // _MOST_FITTED)
        fits.append(fit_experts(cases.where(others[::stride]), cases.where(rows[::stride])))
    return folds, fits


def _is_whole(sample: Sample, column: int) -> bool:
    prior = sample.priors[column]
    return prior.discrete if prior else not np.any(sample.values[:, column] % 1)


def _bounds(record: Record, sample: Sample, column: int) -> Bounds:
    """The prior's. Where only the user's code knows them, the range of the run's particles."""
    if prior := sample.priors[column]:
        return Bounds(prior.low, prior.high, prior.log_scale)
    seen = np.concatenate(
        [sample_of(record, each, sample.model).values[:, column] for each in record.populations]
    )
    return Bounds(float(seen.min()), float(seen.max()))
