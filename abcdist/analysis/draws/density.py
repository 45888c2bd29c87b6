"""One model's posterior as a density: the mean of a few mixtures, each fitted without one fold.

This is cross-fitting: each particle is held out of one mixture. That mixture is used to test
whether the outputs help to predict the parameters, and to adjust the particle.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from abcdist.analysis.draws.residuals import Neighbourhood, NotAdjustable
from abcdist.analysis.samples import Sample, sample_of
from abcdist.analysis.weighted import moments
from abcdist.archive.record import Record
from abcdist.arrays import Array, Floats, Integers
from abcdist.inference.samplers.emulation.experts import Experts, TrainingSet, choose, fit_experts
from abcdist.stats.bounds import Bounds
from abcdist.stats.distributions.multivariate import Range
from abcdist.stats.simplexes import Simplexes

_FOLDS, _FOLDS_OF_MANY, _MANY = 5, 3, 4000  # each fold costs a fit, so many cases get fewer
_MOST_FITTED = 16_000  # cases in one fit, which bounds its time
_LEAST_PARTICLES = 20  # distinct ones
_CONVINCING = 2.0  # standard errors of the gain, which chance passes about one time in forty
_MOST_ATTEMPTS = 100
_MOST_LOG_RATIO = 3.0  # so that no particle's weight grows more than twentyfold


@dataclass(frozen=True)
class _Space:
    """The real parameters that vary, unbounded and standardised, given the whole-number ones."""

    real: list[int]
    whole: list[int]
    bounds: list[Bounds]
    centre: Floats  # these two for every parameter
    scale: Floats
    simplexes: Simplexes

    @staticmethod
    def of(sample: Sample, real: list[int], whole: list[int], bounds: list[Bounds]) -> _Space:
        space = _Space(real, whole, bounds, np.empty(0), np.empty(0), sample.prior.simplexes)
        centre, scale = moments(
            space._unbounded(sample.values), np.full(len(sample), 1 / len(sample))
        )
        return replace(space, centre=centre, scale=np.where(scale > 0, scale, 1.0))

    def cases(self, values: Floats, weights: Floats) -> TrainingSet:
        standard = ((self._unbounded(values) - self.centre) / self.scale).T
        covariates = np.vstack([np.ones(len(values)), standard[self.whole]])
        return TrainingSet(covariates, standard[self.real], np.maximum(weights, 1e-100))

    def holds(self, values: Floats, particle: Floats) -> Array:
        """Which rows lie within the bounds, and agree on whatever no particle differs in."""
        inside = values == particle
        inside[:, self.whole + self.simplexes.lasts] = True
        for column, bounds in zip(self.real, self.bounds, strict=True):
            inside[:, column] = (values[:, column] >= bounds.low) & (
                values[:, column] <= bounds.high
            )
        return inside.all(axis=1)

    def values(self, points: Floats, others: Floats) -> Floats:
        values = self.simplexes.to_ratios(others).copy()
        for column, bounds, point in zip(self.real, self.bounds, points, strict=True):
            values[:, column] = bounds.from_unbounded(
                point * self.scale[column] + self.centre[column]
            )
        return self.simplexes.to_shares(values)

    def _unbounded(self, values: Floats) -> Floats:
        points = self.simplexes.to_ratios(values).copy()
        for column, bounds in zip(self.real, self.bounds, strict=True):
            points[:, column] = bounds.to_unbounded(points[:, column])
        return points


@dataclass(frozen=True)
class Density:
    sample: Sample
    space: _Space
    cases: TrainingSet  # of the particles. Covariates: 1, the whole numbers, and any residuals
    folds: list[Integers]
    fits: list[Experts]
    data: Floats | None = None  # where the data stand among the residuals

    @staticmethod
    def fitted(record: Record, sample: Sample) -> Density:
        """Raises `NotAdjustable` if there is nothing to fit, or too little to fit it to."""
        varying = np.flatnonzero(np.ptp(sample.values, axis=0) > 0).tolist()
        varying = [column for column in varying if column not in sample.prior.simplexes.lasts]
        whole = [column for column in varying if _is_whole(sample, column)]
        real = [column for column in varying if column not in whole]
        if all(_is_whole(sample, column) for column in range(len(sample.names))):
            raise NotAdjustable("its parameters are all whole numbers")
        distinct = len(np.unique(sample.values[:, real[0]])) if real else 1
        if distinct < _LEAST_PARTICLES:
            raise NotAdjustable(f"it has too few, {distinct}, where a fit takes {_LEAST_PARTICLES}")
        space = _Space.of(sample, real, whole, [_bounds(record, sample, column) for column in real])
        cases = space.cases(sample.values, sample.weights)
        return Density(sample, space, cases, *_cross_fitted(cases, len(sample)))

    @property
    def adjusts(self) -> bool:
        return self.data is not None

    def regressed_on(self, neighbourhoods: Iterable[Neighbourhood]) -> Density:
        """With the residuals as covariates, if that clearly raises the held-out log density of
        particles near the data. The neighbourhood is widened for as long as it rises further."""
        best, gain, error = self, -math.inf, 0.0
        unadjusted = self._held_out()
        for nearby in neighbourhoods:
            wider, weights = self._with(nearby), self.cases.where(nearby.validation).weights
            gains = (wider._held_out() - unadjusted)[nearby.validation]
            if not weights @ gains > gain:
                break
            best, gain = wider, float(weights @ gains)
            error = float(np.linalg.norm(weights * (gains - gain)))
        if not gain > _CONVINCING * error:
            raise NotAdjustable("their outputs do not help to predict held-out particles")
        return best

    def _with(self, nearby: Neighbourhood) -> Density:
        rows = np.flatnonzero(self.space.holds(nearby.parameters, self.sample.values[0]))
        cases = self.space.cases(nearby.parameters[rows], nearby.weights[rows])
        cases = replace(cases, covariates=np.vstack([cases.covariates, nearby.values[rows].T]))
        folds, fits = _cross_fitted(cases, len(nearby.particles))
        own = np.zeros((nearby.values.shape[1], len(self.sample)))
        own[:, nearby.particles] = nearby.values[: len(nearby.particles)].T
        cases = replace(self.cases, covariates=np.vstack([self.cases.covariates, own]))
        folds = [nearby.particles[fold] for fold in folds]
        return replace(self, cases=cases, folds=folds, fits=fits, data=nearby.data)

    def adjusted(self, generator: np.random.Generator) -> tuple[Floats, Floats]:
        """Each particle moved along its own component's regression to the data, and reweighted
        by how that component's share changes on the way. One that was not fitted, or that ends
        outside the prior, gets no weight."""
        values, weights = self.sample.values.copy(), np.zeros(len(self.sample))
        for rows, experts in zip(self.folds, self.fits, strict=True):
            cases, goal = self.cases.where(rows), self._at_the_data(rows)
            own = choose(experts.log_joint(cases), generator)
            points = cases.points + experts.means(own, goal - cases.covariates)
            values[rows] = self.space.values(points, values[rows])
            change = experts.log_shares(goal) - experts.log_shares(cases.covariates)
            ratios = np.exp(np.minimum(change[own, np.arange(len(rows))], _MOST_LOG_RATIO))
            weights[rows] = self.sample.weights[rows] * ratios
        allowed = self.sample.prior.allows(values)
        values[~allowed], weights[~allowed] = self.sample.values[~allowed], 0.0
        if not weights.any():
            return self.sample.values, self.sample.weights
        return values, weights / weights.sum()

    def smoothed(self, parents: Integers, generator: np.random.Generator) -> Floats:
        """Fresh real parameters, given each parent's whole numbers. One that falls outside the
        prior is drawn again, and in the end takes its parent's."""
        values, rows = self.sample.values[parents], np.arange(len(parents))
        for _ in range(_MOST_ATTEMPTS):
            drawn = self._drawn(parents[rows], generator)
            allowed = self.sample.prior.allows(drawn)
            values[rows[allowed]] = drawn[allowed]
            if not len(rows := rows[~allowed]):
                break
        return values

    def _drawn(self, parents: Integers, generator: np.random.Generator) -> Floats:
        values, turns = self.sample.values[parents], generator.permutation(len(parents))
        for rows, experts in zip(np.array_split(turns, len(self.fits)), self.fits, strict=True):
            points = experts.draw(self._at_the_data(parents[rows]), generator)
            values[rows] = self.space.values(points, values[rows])
        return values

    def _at_the_data(self, rows: Integers) -> Floats:
        covariates = self.cases.covariates[:, rows]
        if self.data is not None:
            covariates[-len(self.data) :] = self.data[:, None]
        return covariates

    def _held_out(self) -> Floats:
        log_densities = np.full(len(self.sample), np.nan)
        for rows, fit in zip(self.folds, self.fits, strict=True):
            log_densities[rows] = fit.log_density(self.cases.where(rows))
        return log_densities


def _cross_fitted(cases: TrainingSet, particles: int) -> tuple[list[Integers], list[Experts]]:
    """The particles of each fold, and the fit without them. The particles are the first cases.

    Folds are runs of neighbours, so that the repeats of a Markov chain stay together."""
    every = np.arange(len(cases.weights))
    count = _FOLDS if len(every) < _MANY else _FOLDS_OF_MANY
    folds, fits = np.array_split(every[:particles], count), []
    for own, rejected in zip(folds, np.array_split(every[particles:], count), strict=True):
        rows = np.concatenate([own, rejected])
        others = np.delete(every, rows)
        stride = -(-len(others) // _MOST_FITTED)
        fits.append(fit_experts(cases.where(others[::stride]), cases.where(rows[::stride])))
    return folds, fits


def _is_whole(sample: Sample, column: int) -> bool:
    prior = sample.prior.marginal(column)
    return prior.discrete if prior else not np.any(sample.values[:, column] % 1)


def _bounds(record: Record, sample: Sample, column: int) -> Bounds:
    if column in sample.prior.simplexes.ratios:
        return Bounds(0.0, math.inf, logarithmic=True)
    own = range_of(record, sample, column)
    return Bounds(own.low, own.high, own.log_scale)


def range_of(record: Record, sample: Sample, column: int) -> Range:
    """The prior's. Where only the user's code knows it, that of the run's particles."""
    if prior := sample.prior.marginal(column):
        return Range(float(prior.low), float(prior.high), prior.discrete, prior.log_scale)
    seen = np.concatenate(
        [sample_of(record, each, sample.model).values[:, column] for each in record.populations]
    )
    return Range(float(seen.min()), float(seen.max()), _is_whole(sample, column))
