"""A population as a pandas, xarray or ArviZ object."""

from __future__ import annotations

from typing import Any

import numpy as np

from abcdist.analysis import weighted
from abcdist.analysis.export import COLUMNS, Rows, renamed
from abcdist.analysis.samples import Sample, default_seed, method_of, whole_number
from abcdist.archive.record import Record
from abcdist.arrays import Array, Integers
from abcdist.errors import optional
from abcdist.inference.population import Population
from abcdist.models.measurements import Rectangle


def to_pandas(record: Record, rows: Rows) -> Any:
    pandas = optional("pandas", extra="tables", purpose="A data frame")
    columns = _columns(record, rows, taken=())
    columns["model"] = pandas.Categorical(columns["model"], list(record.definition.models))
    return pandas.DataFrame(columns)


def to_xarray(record: Record, population: Population) -> Any:
    xarray = optional("xarray", extra="tables", purpose="A dataset")
    data = record.definition.data.rectangle
    axes, labels = data_axes(data)
    taken = ("particle", "observed", "simulated", *axes, *labels)
    variables: dict[str, Any] = {
        name: ("particle", values) for name, values in _columns(record, population, taken).items()
    }
    variables["observed"] = (axes, data.values.copy())
    if len(population.outputs) == len(population):
        simulated = record.definition.data.shaped(population.outputs).copy()
        variables["simulated"] = (("particle", *axes), simulated)
    return xarray.Dataset(variables, labels, _attributes(record, population))


def to_arviz(record: Record, population: Population, sample: Sample, draws: int | None) -> Any:
    """ArviZ knows no weights, so particles are resampled into one chain. MCMC keeps its chains."""
    arviz = optional("arviz", extra="arviz", purpose="This conversion")
    xarray = optional("xarray", extra="arviz", purpose="This conversion")
    chosen = _chains(record, population, sample, draws)
    steps = {"chain": np.arange(chosen.shape[0]), "draw": np.arange(chosen.shape[1])}
    attributes = {**_attributes(record, population), "model": sample.model, "ess": sample.ess}
    data, rows = record.definition.data.rectangle, sample.rows[chosen]
    axes, labels = data_axes(data)
    posterior = {
        name: (tuple(steps), typed(sample, column)[chosen])
        for column, name in enumerate(renamed(sample.names, steps))
    }
    groups = {
        "posterior": xarray.Dataset(posterior, steps, attributes),
        "sample_stats": xarray.Dataset(
            {"distance": (tuple(steps), population.distances[rows])}, steps
        ),
        "observed_data": xarray.Dataset({"data": (axes, data.values.copy())}, labels),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def typed(sample: Sample, column: int) -> Array:
    """One parameter's values, as integers if its prior is discrete."""
    return sample.values[:, column].astype(int if sample.prior.discrete[column] else float)


def data_axes(data: Rectangle) -> tuple[tuple[str, ...], dict[str, Any]]:
    if data.source and data.source.shape is None:
        table = data.source.table()
        return ("measurement",), {name: ("measurement", own) for name, own in table.items()}
    axes = [f"axis_{place}" for place in range(data.values.ndim)]
    labels: dict[str, Any] = {}
    if data.times is not None:
        axes[0], labels["time"] = "time", data.times
    if data.columns is not None:
        axes[-1], labels["column"] = "column", list(data.columns)
    return tuple(axes), labels


def _chains(record: Record, population: Population, sample: Sample, draws: int | None) -> Integers:
    """(chains, draws) indices into the sample."""
    if draws is None and population.chains is not None and len(sample) == len(population):
        labels = population.extras["chain"]
        chains = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        shortest = min(map(len, chains))
        return np.array([chain[-shortest:] for chain in chains])
    # With as many draws as the effective sample size, ArviZ's standard errors are about right.
    count = max(round(sample.ess), 1) if draws is None else whole_number(draws, "draws", least=1)
    generator = np.random.default_rng(default_seed(record))
    return weighted.resample(sample.weights, count, generator)[np.newaxis]


def _columns(record: Record, rows: Rows, taken: tuple[str, ...]) -> dict[str, Any]:
    names = renamed(record.definition.parameters, (*COLUMNS, *taken))
    return {
        "model": np.array(list(record.definition.models))[rows.models],
        "weight": rows.weights,
        "distance": rows.distances.copy(),
        **dict(zip(names, rows.parameters.T.copy(), strict=True)),
    }


def _attributes(record: Record, population: Population) -> dict[str, Any]:
    return {
        "inference_library": "abcdist",
        "method": method_of(record).name,
        "seed": default_seed(record),
        "population": population.number,
        "tolerance": population.tolerance,
    }
