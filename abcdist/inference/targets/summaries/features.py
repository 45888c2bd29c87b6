"""What a regression is given of a simulation: its outputs, and statistics that suit their form.

Draws whose order means nothing are replaced by statistics of their distribution. Other outputs are
kept, and each series among them adds statistics of its noise and dependence. Features that do not
help to predict the model or its parameters are then scaled down.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np

from abcdist.arrays import Array, Flags, Floats, Integers
from abcdist.inference.targets.summaries import statistics
from abcdist.inference.targets.summaries.compiled.calls import product, whitener
from abcdist.inference.targets.summaries.inputs import Inputs, fit_inputs, soft_clipped
from abcdist.inference.targets.summaries.symmetry import exchangeable_draws
from abcdist.models.measurements import Measurements

_LEAST_FOR_NOISE, _LEAST_FOR_SERIES = 6, 24  # points, below which those statistics are mere noise
_MOST_NOISES, _MOST_SERIES = 8, 4  # that get them, which bounds the number of features
_HUGE = 1e70  # outputs are clipped here, so that their fourth powers stay finite
_VISIBLE = 0.5  # a trend's variance, in units of one output's noise. Less is mostly noise
_INNER = 0.8  # the share of the simulations that a trend is fitted to. The farthest would bend it
_MOST_SELECTED = 40
_MOST_UNSELECTED = 24  # that a network still gets, as it may find a use that no plane shows
_SIGNIFICANT = 3.5  # standard deviations of the chi-squared gain that a useless feature has
_FADED = 0.25  # their scale, at which all of them add about as much to a radius as one selected
_DERIVED = "derived_"


@dataclass(frozen=True)
class Features:
    raw: Inputs | None  # None for draws
    draws: Integers  # the places of the outputs, as (components, draws). Empty unless they are such
    series: Integers  # for each of ``raw.present``, the series that it belongs to
    trend: Floats  # rows: the raw inputs' mean, their noise, then the directions of their trend
    derived: Inputs | None  # scales the statistics
    relevance: Floats  # 1 for a selected feature, less for others, and 0 for one left out

    def __call__(self, outputs: Floats) -> Floats:
        """A row for each row of ``outputs``; 0 at the data, and not finite where they are not."""
        parts = [self.raw(outputs)] if self.raw else []
        if self.derived:
            parts.append(self.derived(self._statistics(outputs, *parts)))
        return self.weighed(np.hstack(parts))

    def weighed(self, values: Floats) -> Floats:
        if self.relevance.all():
            return values * self.relevance
        used = np.flatnonzero(self.relevance)
        return values.take(used, axis=1) * self.relevance[used]

    @property
    def selected(self) -> Flags:
        """Of the features that it gives."""
        return self.relevance[self.relevance > 0] == 1

    def _statistics(self, outputs: Floats, inputs: Floats | None = None) -> Floats:
        with np.errstate(all="ignore"):
            outputs = np.where(np.isinf(outputs), np.nan, np.clip(outputs, -_HUGE, _HUGE))
            if inputs is None:
                columns = statistics.of_draws(outputs.take(self.draws, axis=1))
            else:
                columns = self._of_ordered(outputs, inputs)
        return np.column_stack(columns) if columns else outputs[:, :0]

    def _of_ordered(self, outputs: Floats, inputs: Floats) -> list[Floats]:
        assert self.raw is not None
        groups = [np.flatnonzero(self.series == label) for label in np.unique(self.series)]
        long = [own for own in groups if len(own) >= _LEAST_FOR_SERIES][:_MOST_SERIES]
        series = [outputs.take(self.raw.present[own], axis=1) for own in long]
        columns = [column for values in series for column in statistics.of_series(values)]
        for first, second in itertools.combinations(series, 2):
            if first.shape == second.shape:
                columns += statistics.of_pair(first, second)
        if len(self.trend):
            residuals = (inputs - self.trend[0]) / self.trend[1]
            for direction in self.trend[2:]:
                residuals -= (residuals * direction).sum(axis=1, keepdims=True) * direction
            noisy = [own for own in groups if len(own) >= _LEAST_FOR_NOISE]
            for own in noisy if 0 < len(noisy) <= _MOST_NOISES else [np.arange(len(self.series))]:
                columns += statistics.of_residuals(residuals.take(own, axis=1))
        # A stored distance picks its statistics by place, so any new ones go last.
        return columns + [one for values in series for one in statistics.of_transitions(values)]

    def arrays(self) -> dict[str, Array]:
        own = {name: getattr(self, name) for name in ("draws", "series", "trend", "relevance")}
        derived = vars(self.derived) if self.derived else {}
        raw = vars(self.raw) if self.raw else {}
        return {**own, **raw, **{_DERIVED + name: array for name, array in derived.items()}}

    @staticmethod
    def from_arrays(arrays: Mapping[str, Array]) -> Features:
        """The first release stored only the raw inputs."""

        def inputs(prefix: str) -> Inputs | None:
            names = [prefix + field.name for field in fields(Inputs)]
            return Inputs(*(arrays[name] for name in names)) if names[0] in arrays else None

        draws, series, trend = (arrays.get(k, np.empty(0)) for k in ("draws", "series", "trend"))
        relevance = arrays.get("relevance", np.ones(1))
        return Features(inputs(""), draws, series, trend, inputs(_DERIVED), relevance)


def fit_features(data: Measurements, outputs: Floats, covariates: Floats, recent: int) -> Features:
    """The first ``recent`` simulations set the scales. ``covariates`` are as `covariates_of`."""
    none, whole = np.empty(0), np.empty(0, np.int64)
    draws = exchangeable_draws(data, outputs, covariates)
    outputs, covariates, observed = outputs[:recent], covariates[:recent], data.values[None]
    if draws is not None:
        features = Features(None, draws, whole, none, None, np.ones(1))
        simulated, own = features._statistics(outputs), features._statistics(observed)
    else:
        raw = fit_inputs(data, outputs)
        inputs, series = raw(outputs), _series_labels(data)[raw.present]
        has_trend = inputs.shape[1] >= _LEAST_FOR_NOISE and not len(raw.starts)
        trend = _trend(inputs, covariates) if has_trend else none
        features = Features(raw, whole, series, trend, None, np.ones(1))
        simulated = features._statistics(outputs, inputs)
        own = features._statistics(observed, raw(observed))
    if not own.size:
        return features
    derived = fit_inputs(Measurements.from_array(own[0]), simulated, most=own.size)
    return replace(features, derived=derived)


def covariates_of(models: Integers, points: Floats) -> Floats:
    """What features should predict: the model, and its parameters, standardised.

    ``points`` is NaN where a model lacks a parameter."""
    columns = []
    for model in np.unique(models):
        rows = np.flatnonzero(models == model)
        for values in points[rows].T[~np.isnan(points[rows[0]])]:
            low, high = np.quantile(values, [0.1, 0.9])  # 2.5 sds apart in a normal law
            # From their midpoint, since the median would lie in one of two modes.
            standard = soft_clipped(2.5 * (values - (low + high) / 2) / (high - low or 1.0))
            columns.append(np.zeros(len(models)))
            columns[-1][rows] = standard - standard.mean()
    columns += [(models == model).astype(float) for model in np.unique(models)[1:]]
    return np.column_stack(columns) if columns else np.zeros((len(models), 1))


def relevance_of(values: Floats, covariates: Floats) -> Floats:
    """Select features that predict the covariates, and then those that predict the size of the
    errors that are left."""
    values, covariates = values - values.mean(axis=0), covariates - covariates.mean(axis=0)
    selected, _ = _selected(values, covariates, [])
    if selected:
        chosen = values[:, selected]
        moments = product(chosen.T, chosen)
        basis = product(whitener(moments + 1e-9 * np.diag(np.diag(moments))), chosen.T)
        covariates = covariates - product(product(basis, covariates).T, basis).T
    sizes = np.abs(covariates)
    selected, shares = _selected(values, sizes - sizes.mean(axis=0), selected)
    relevance = np.zeros(values.shape[1])
    order = np.argsort(-shares, kind="stable")
    relevance[order[~np.isin(order, selected)][:_MOST_UNSELECTED]] = _FADED
    relevance[selected] = 1.0
    return relevance


def _selected(values: Floats, targets: Floats, given: list[int]) -> tuple[list[int], Floats]:
    """Forward selection in a linear regression, after the ``given`` features. With the share of
    each other feature's remaining variance that the targets explain."""
    (count, size), freedom = values.shape, targets.shape[1]
    both = np.hstack([values, targets])
    moments = product(both.T, both) / count
    floor = 1e-9 * np.diag(moments) + 1e-100
    selected: list[int] = []
    while True:
        root = whitener(moments[size:, size:] + np.diag(floor[size:]))
        explained = (product(root, moments[size:, :size]) ** 2).sum(axis=0)
        left = np.diag(moments)[:size]
        shares = np.where(left > floor[:size], explained / np.maximum(left, floor[:size]), 0.0)
        if len(selected) < len(given):
            best = given[len(selected)]
        else:
            best = int(np.argmax(shares))
            gain = (count - len(selected)) * shares[best]
            full = len(selected) >= min(_MOST_SELECTED, count // 5)
            if full or not gain > freedom + _SIGNIFICANT * math.sqrt(2 * freedom):
                return selected, shares
        selected.append(best)
        moments = moments - np.outer(moments[best], moments[best] / moments[best, best])


def _series_labels(data: Measurements) -> Integers:
    """The columns of a plain two-dimensional array count as series too."""
    if data.observable_count == 1 and data.shape is not None and len(data.shape) == 2:
        rows, columns = data.shape
        places = np.arange(data.size)
        return places % columns if rows >= columns else places // columns
    return data.observables


def _trend(inputs: Floats, covariates: Floats) -> Floats:
    """The directions in which the parameters move the inputs. What is left of those is noise."""
    radii = (inputs * inputs).sum(axis=1)
    inner = radii <= np.quantile(radii, _INNER)
    inputs, covariates = inputs[inner], covariates[inner]
    (count, size), mean = inputs.shape, inputs.mean(axis=0)
    terms = np.hstack([covariates, covariates**2 / 2])
    centred, terms = inputs - mean, terms - terms.mean(axis=0)
    root = whitener(product(terms.T, terms) / count + 1e-6 * np.eye(terms.shape[1]))
    terms = product(root, terms.T)
    slopes = product(terms, centred) / count
    noise = np.sqrt(((centred - product(terms.T, slopes)) ** 2).mean(axis=0))
    noise = np.maximum(noise, 1e-3)  # inputs are of size 1, and a constant one has no noise
    slopes /= noise
    variances, axes = np.linalg.eigh(product(slopes, slopes.T))
    # Slopes that are only sampling error have variances up to this (Marchenko and Pastur 1967).
    by_chance = (math.sqrt(size) + math.sqrt(len(slopes))) ** 2 / count
    kept = np.flatnonzero(variances > by_chance + _VISIBLE)[::-1][: size // 2]
    directions = np.einsum("tk,ts->ks", axes[:, kept] / np.sqrt(variances[kept]), slopes)
    return np.vstack([mean, noise, directions])
