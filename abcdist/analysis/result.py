"""The result of a run, finished or not."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TextIO

from abcdist.analysis import frames
from abcdist.analysis.export import Rows, write_csv, writing
from abcdist.analysis.samples import (
    default_seed,
    living_sample,
    pick_population,
    pick_sample,
    samples_of,
    whole_number,
)
from abcdist.analysis.summary import Summary
from abcdist.archive.record import Record, State
from abcdist.arrays import Array, Floats
from abcdist.errors import InputError, optional
from abcdist.inference.population import Population

if TYPE_CHECKING:
    from abcdist.analysis.prediction import Prediction


class Result:
    """What `run`, `resume` and `load` return.

    Particles are weighted: use `weights` with `parameters`. Wherever a method takes them,
    ``population`` counts from 1 and defaults to the last, and ``model`` is a name that defaults to
    the most probable model. Only `predict` runs the stored model.
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def state(self) -> State:
        """One of running, finished, stopped (by a limit), interrupted and failed."""
        return self._record.status.state

    @property
    def reason(self) -> str:
        """Why the run ended."""
        return self._record.status.reason

    @property
    def populations(self) -> tuple[Population, ...]:
        """In order, each with a length, ``number``, ``tolerance``, ``ess`` and ``distances``."""
        return self._record.populations

    def summary(self) -> Summary:
        """Weighted summaries, model choice, why the run ended, and warnings."""
        return Summary(self._record)

    def probabilities(self, *, population: int | None = None) -> dict[str, float]:
        """Each model's posterior probability."""
        samples = samples_of(self._record, pick_population(self._record, population))
        return {sample.model: sample.probability for sample in samples}

    def parameters(
        self, model: str | None = None, *, population: int | None = None
    ) -> dict[str, Array]:
        """One model's particles, as an array for each parameter."""
        sample = pick_sample(self._record, model, population)
        return {name: frames.typed(sample, column) for column, name in enumerate(sample.names)}

    def weights(self, model: str | None = None, *, population: int | None = None) -> Floats:
        """The weights that go with `parameters`. They sum to 1 within the model."""
        return pick_sample(self._record, model, population).weights

    def predict(
        self,
        times: Sequence[float] | Floats | None = None,
        *,
        columns: Sequence[str] | None = None,
        condition: Any = None,
        inputs: Mapping[str, Any] | None = None,
        model: str | None = None,
        draws: int = 1000,
        seed: int | None = None,
    ) -> Prediction:
        """Simulate anew from the posterior, averaged over the models unless ``model`` names one.

        ``times`` and ``columns`` default to the data's; equations, reactions and SBML take any.
        ``condition`` is a label or a list of them, measured or not, or a new condition's values.
        ``inputs`` gives each input a number or a list, such as ``{"dose": [1, 2, 5]}``.
        This runs the code that is stored with the run, so use it only on runs that you trust.
        """
        from abcdist.analysis.prediction import predict

        draws = whole_number(draws, "draws", least=1)
        seed = default_seed(self._record) if seed is None else whole_number(seed, "seed", least=0)
        return predict(self._record, times, columns, condition, inputs, model, draws, seed)

    def export(
        self,
        path: str | os.PathLike[str] | TextIO,
        *,
        population: int | None = None,
        draws: int | None = None,
        smooth: bool = False,
        adjust: bool = False,
    ) -> None:
        """Write ``model,weight,distance,<parameters>`` as CSV, to a path or an open text file.

        ``draws`` asks for that many equally weighted rows, which ``smooth`` takes from a smoothed
        density. ``adjust`` corrects the particles by regression for their distance from the data.
        """
        rows = self._rows(population, draws, smooth, adjust)
        if isinstance(path, str | os.PathLike):
            with writing(path) as stream:
                write_csv(self._record, rows, stream)
        else:
            write_csv(self._record, rows, path)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: the answer, warnings, plots and settings."""
        optional("matplotlib", extra="report", purpose="The report")
        from abcdist.analysis.report.page import render

        with writing(path) as stream:
            stream.write(render(self._record))

    def to_pandas(
        self,
        *,
        population: int | None = None,
        draws: int | None = None,
        smooth: bool = False,
        adjust: bool = False,
    ) -> Any:
        """What `export` writes, as a ``pandas.DataFrame``."""
        return frames.to_pandas(self._record, self._rows(population, draws, smooth, adjust))

    def to_xarray(self, *, population: int | None = None) -> Any:
        """An ``xarray.Dataset`` of the particles, their simulations and the observed data."""
        return frames.to_xarray(self._record, pick_population(self._record, population))

    def to_arviz(
        self, model: str | None = None, *, population: int | None = None, draws: int | None = None
    ) -> Any:
        """Equally weighted draws of one model, by default as many as its effective sample size.

        ArviZ 0.x gets an ``InferenceData``, and ArviZ 1 an ``xarray.DataTree``.
        """
        sample = living_sample(self._record, model, population)
        chosen = pick_population(self._record, population)
        return frames.to_arviz(self._record, chosen, sample, draws)

    def _rows(self, number: int | None, draws: int | None, smooth: bool, adjust: bool) -> Rows:
        population = pick_population(self._record, number)
        if draws is not None:
            draws = whole_number(draws, "draws", least=1)
        elif smooth:
            raise InputError("needs a number of draws: add --draws N, or draws=N.", "smooth")
        if not draws and not adjust:
            return population
        from abcdist.analysis.draws import draw

        seed = default_seed(self._record)
        return draw(self._record, population, draws, smooth=smooth, adjust=adjust, seed=seed)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
