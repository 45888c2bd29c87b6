"""The observation model: the distribution of the measurements, given what a simulator computed.

It reads *signals*: a row of numbers for each simulation, from whatever source. A measurement is
one of the signals as it stands, or has noise whose arguments are signals and constants. Noise is
independent between measurements, so replicates of one trajectory are each measured afresh.

    conditional = observation.given(signals)
    conditional.draw(seeds)               # simulated data
    conditional.log_likelihood(observed)  # draws nothing
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from abcdist.arrays import Array, Flags, Floats, Integers, Seeds
from abcdist.models.base import ADD_NOISE, Cutoff, Outcome, Simulated
from abcdist.models.measurements import Measurements
from abcdist.models.observation.rows import Computed
from abcdist.stats.distributions import Family
from abcdist.stats.streams import derive

_NOISE = 2**62  # this number of a seed's stream keys the noise; solvers use the first few

Argument = float | Integers | Computed  # a constant, a signal for every measurement, or a formula


def _values(argument: Argument, signals: Floats, theta: Floats) -> Floats:
    if isinstance(argument, Computed):
        return argument.values(signals, theta)
    return (
        signals.take(argument, axis=1) if isinstance(argument, np.ndarray) else np.asarray(argument)
    )


@dataclass(frozen=True, eq=False)
class ExactSeries:
    """The measurements of an observable that has no noise."""

    name: str
    indices: Integers  # among all the measurements
    signals: Integers | Computed  # the one that each of them equals


@dataclass(frozen=True, eq=False)
class NoisySeries:
    """The measurements of an observable that has noise."""

    name: str
    indices: Integers
    family: type[Family]
    arguments: tuple[Argument, ...]

    def noise(self, signals: Floats, theta: Floats) -> tuple[Family, Flags]:
        """Its distribution for these rows of signals, and the rows in which that is possible."""
        arrays = [_values(argument, signals, theta) for argument in self.arguments]
        with np.errstate(all="ignore"):
            noise, possible = self.family.as_noise(arrays)
        shape = len(signals), len(self.indices)
        if possible.all():
            return noise, np.ones(len(signals), dtype=bool)
        return noise, np.asarray(np.broadcast_to(possible, shape).all(axis=1))


@dataclass(frozen=True, eq=False)
class ObservationModel:
    measurements: Measurements  # their values are not read
    signal_count: int
    series: tuple[ExactSeries | NoisySeries, ...]  # one for each observable

    @property
    def exact(self) -> list[ExactSeries]:
        return [series for series in self.series if isinstance(series, ExactSeries)]

    @property
    def noisy(self) -> list[NoisySeries]:
        return [series for series in self.series if isinstance(series, NoisySeries)]

    def prepare(self) -> None:
        """Compile the samplers now, by drawing no rows."""
        for series in self.noisy:
            nothing = [np.empty(0)] * len(series.arguments)
            series.family(*nothing).draw(np.empty(0, np.uint64))

    def given(self, signals: Simulated, theta: Floats | None = None) -> Conditional:
        """``theta`` is for the measurements that name parameters of their own."""
        return Conditional(self, signals, signals.outputs[:, :0] if theta is None else theta)

    def why_no_likelihood(self, observed: Floats) -> str | None:
        """As `Runner.why_no_likelihood`, for signals that are not random."""
        for series in self.series:
            if isinstance(series, ExactSeries):
                return f"its column {series.name!r} has no noise. {ADD_NOISE}"
            values, domain = observed[series.indices], series.family.values
            possible = domain.holds(values) | np.isnan(values)
            if limits := self.measurements.limits:
                possible |= limits.censors(observed)[series.indices] & (values >= 0)
            if len(outside := series.indices[~possible]):
                times = self.measurements.times
                when = "" if times is None else f" at time {times[outside[0]]:g}"
                return (
                    f"the data has {series.name} = {observed[outside[0]]:g}{when}, but "
                    f"{series.family.name()} noise is always {domain.words}. Choose another "
                    "distribution in observe."
                )
        return None

    def cutoff_on_signals(self, cutoff: Cutoff | None) -> Cutoff | None:
        """The part of a distance that the signals decide alone, which is a lower bound on it."""
        plain = [one for one in self.exact if not isinstance(one.signals, Computed)]
        if cutoff is None or not plain:
            return None
        observed, weights = np.zeros((2, self.signal_count))
        for series in plain:
            places = np.asarray(series.signals)
            observed[places] = cutoff.observed[series.indices]
            weights[places] = cutoff.weights[series.indices]
        return Cutoff(observed, weights, cutoff.power, cutoff.limit)


class Conditional:
    """The distribution of the measurements, for each row of a batch of signals.

    A row that failed keeps its outcome, and one whose noise is impossible becomes ``INVALID``.
    """

    def __init__(self, model: ObservationModel, signals: Simulated, theta: Floats) -> None:
        self._model, self._rows = model, np.flatnonzero(signals.outcomes == Outcome.OK)
        kept = slice(None) if len(self._rows) == len(theta) else self._rows  # a view, if it can be
        self._signals, self._theta = signals.outputs[kept], theta[kept]
        self._outcomes, self.messages = signals.outcomes.copy(), dict(signals.messages)
        self._noises: list[tuple[Integers, Family]] = []
        for series in model.noisy:
            noise, possible = series.noise(self._signals, self._theta)
            self._noises.append((series.indices, noise))
            if len(invalid := self._rows[~possible]):
                fault = f"The noise of {series.name!r} needs {noise.noise_conditions()}."
                self._outcomes[invalid] = Outcome.INVALID
                self.messages |= dict.fromkeys(invalid.tolist(), fault)

    def draw(self, seeds: Seeds) -> Simulated:
        """Each measurement has its own key, derived from its row's seed and its index."""
        drawn = np.empty((len(self._rows), self._model.measurements.size))
        for series in self._model.exact:
            drawn[:, series.indices] = _values(series.signals, self._signals, self._theta)
        keys = derive(seeds[self._rows], _NOISE)[:, None]
        with np.errstate(all="ignore"):
            for indices, noise in self._noises:
                drawn[:, indices] = noise.draw(derive(keys, indices))
        outputs = np.full((len(seeds), drawn.shape[1]), np.nan)
        outputs[self._rows] = drawn
        return Simulated(outputs, self._outcomes, self.messages)

    def log_likelihood(self, observed: Floats) -> tuple[Array, Floats]:
        """Each row's outcome, and its log likelihood, which is -inf unless the outcome is ``OK``.

        NaN in ``observed`` is missing, and a censored value counts by its tail's probability. Ask
        `ObservationModel.why_no_likelihood` first.
        """
        totals = np.zeros(len(self._rows))
        with np.errstate(all="ignore"):
            for indices, noise in self._noises:
                values = observed[indices]
                terms = noise.log_likelihood(values)
                if limits := self._model.measurements.limits:
                    own = limits.take(indices)
                    for upper, beyond in enumerate((values <= own.floors, values >= own.ceilings)):
                        if beyond.any():
                            terms = np.where(beyond, noise.log_beyond(values, bool(upper)), terms)
                if (missing := np.isnan(values)).any():
                    terms = np.where(missing, 0.0, terms)
                totals += terms.sum(axis=-1)
        outcomes = self._outcomes.copy()
        outcomes[self._rows[~(totals < np.inf)]] = Outcome.INVALID  # noise with a spread of 0
        log_likelihoods = np.full(len(outcomes), -np.inf)
        log_likelihoods[self._rows] = np.where(outcomes[self._rows] == Outcome.OK, totals, -np.inf)
        return outcomes, log_likelihoods
