"""The public plots: each checks its arguments, then arranges panels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from matplotlib.animation import FuncAnimation
from matplotlib.figure import Figure

from abcdist.analysis import sensitivity
from abcdist.analysis.bands import predicted, stored_simulations
from abcdist.analysis.plots import fit, history, joint, marginal
from abcdist.analysis.plots.style import arrange
from abcdist.analysis.samples import Sample, living_sample, pick_population, whole_number
from abcdist.analysis.tour import tour_of
from abcdist.errors import InputError, suggest

if TYPE_CHECKING:
    from abcdist.analysis.prediction import Prediction
    from abcdist.analysis.result import Result

Names = Sequence[str] | None
_MOST_PAIRED = 8


def marginals(result: Result, model: str | None = None, *, parameters: Names = None) -> Figure:
    """Each parameter's posterior against its prior, above its 50% and 95% ranges by population."""
    sample = living_sample(result._record, model)
    return arrange(marginal.panels(result._record, sample, _columns(sample, parameters)))


def corner(
    result: Result,
    model: str | None = None,
    *,
    parameters: Names = None,
    population: int | None = None,
) -> Figure:
    """One population in pairs. Of over eight parameters, by default the eight most correlated."""
    sample = living_sample(result._record, model, population)
    return arrange([joint.corner(sample, _paired(sample, parameters, least=1))])


def scatter(result: Result, model: str | None = None, *, parameters: Names = None) -> Figure:
    """Up to five populations in pairs of parameters, from light to dark."""
    sample = living_sample(result._record, model)
    return arrange([joint.scatter(result._record, sample, _paired(sample, parameters, least=2))])


def bands(
    result: Result, model: str | None = None, *, prediction: Prediction | None = None
) -> Figure:
    """The median, 50% and 95% bands of simulations over the data; by default over all models.

    They are the simulations that the run kept, or else those of a ``prediction`` from `predict`.
    """
    living_sample(result._record, model)
    if prediction is not None:
        return arrange(fit.panels(result._record.definition, predicted(prediction, model)))
    simulations = stored_simulations(result._record, model)
    if simulations is None:
        raise InputError("This run kept no simulations to plot. Make some with predict().")
    return arrange(fit.panels(result._record.definition, simulations))


def progress(result: Result) -> Figure:
    """Tolerance, proposals per acceptance and effective sample size, by population."""
    pick_population(result._record)
    return arrange(history.progress(result._record))


def convergence(result: Result, model: str | None = None) -> Figure:
    """Each parameter's 95% range relative to the first, and the change between populations."""
    sample = living_sample(result._record, model)
    _columns(sample, None)
    return arrange(history.convergence(result._record, sample))


def model_probabilities(result: Result) -> Figure:
    """Every model's probability by population."""
    pick_population(result._record)
    return arrange([history.model_probabilities(result._record)])


def components(result: Result, model: str | None = None) -> Figure:
    """The principal components' shares of the variance, and their loadings."""
    sample = living_sample(result._record, model)
    if not sensitivity.components(sample):
        raise InputError(f"{sample.model!r} has too few distinct particles for this.", "model")
    return arrange([joint.components(sample)])


def traces(result: Result, model: str | None = None, *, parameters: Names = None) -> Figure:
    """The draws of each MCMC chain, in order."""
    sample = living_sample(result._record, model)
    if result.populations[-1].chains is None:
        raise InputError("This result has no chains. Only a finished MCMC run has traces.")
    return arrange(history.traces(result._record, sample, _columns(sample, parameters)))


def tour(result: Result, model: str | None = None, *, frames: int = 240) -> FuncAnimation:
    """The last populations in a plane that keeps turning. Keep it with ``.save("tour.gif")``."""
    sample = living_sample(result._record, model)
    _columns(sample, None, least=2)
    frames = whole_number(frames, "frames", least=1)
    return joint.animation(tour_of(result._record, sample, frames), sample.names)


def _paired(sample: Sample, names: Names, least: int) -> list[int]:
    columns = _columns(sample, names, least)
    return joint.most_correlated(sample, _MOST_PAIRED) if names is None else columns


def _columns(sample: Sample, names: Names, least: int = 1) -> list[int]:
    chosen = sample.names if names is None else [names] if isinstance(names, str) else names
    for name in chosen:
        if name not in sample.names:
            hint = suggest(name, sample.names)
            raise InputError(f"names {name!r}, which {sample.model!r} lacks. {hint}", "parameters")
    if len(set(chosen)) < least:
        raise InputError(f"This plot needs {least} or more parameters, and has {len(set(chosen))}.")
    return [sample.names.index(name) for name in dict.fromkeys(chosen)]
