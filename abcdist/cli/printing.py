"""The table that ``abcdist simulate`` prints."""

from __future__ import annotations

import csv
import re
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from abcdist.analysis.export import as_text
from abcdist.arrays import Floats
from abcdist.inference.failures import account
from abcdist.models.base import Simulated
from abcdist.models.measurements import Measurements

if TYPE_CHECKING:
    from abcdist.problem.petab.statement import Statement

_NUMBERS = re.compile(
    r"[-+\w.;]*"
)  # or ids: what begins with a sign here is no spreadsheet formula


class RunWriter:
    """A row for each run, experiment and time. Data that is no time series has one for each run."""

    def __init__(self, wanted: Measurements, names: tuple[str, ...], output: TextIO) -> None:
        self.failed, self.first_outcome, self.first_failure, self._names = 0, 0, "", names
        self._output = output
        self._header, self._rows, self._places = (_of_study if wanted.study else _of_array)(wanted)

    def add(self, first: int, theta: Floats, ran: Simulated) -> None:
        for row, outputs in enumerate(ran.outputs):
            if outcome := int(ran.outcomes[row]):
                self.failed += 1
                self.first_outcome = self.first_outcome or outcome
                self.first_failure = self.first_failure or account(
                    outcome, self._names, theta[row], ran.messages.get(row, "")
                )
            self._write(first + row, [""] * len(outputs) if outcome else outputs.tolist())

    def _write(self, run: int, values: list[Any]) -> None:
        writer, cells = csv.writer(self._output, lineterminator="\n"), [*values, ""]
        if not run:
            writer.writerow(["run", *map(as_text, self._header)])
        for keys, places in zip(self._rows, self._places, strict=True):
            writer.writerow([run + 1, *keys, *(cells[place] for place in places)])


Layout = tuple[list[str], list[list[Any]], list[list[int]]]  # header; each row's keys, and outputs


def _of_array(wanted: Measurements) -> Layout:
    times = [""] if (own := wanted.rectangle.times) is None else own.tolist()
    width, columns = wanted.size // len(times), list(wanted.names or ())
    if wanted.shape is None:
        counts = [len(indices) for indices in wanted.series()]
        columns = [
            f"{name}_{k + 1}" if count > 1 else name
            for name, count in zip(columns, counts, strict=True)
            for k in range(count)
        ]
    if len(columns) != width:
        columns = ["value"] if width == 1 else [f"value_{k + 1}" for k in range(width)]
    places = np.arange(wanted.size).reshape(len(times), width).tolist()
    return ["t", *columns], [[time] for time in times], places


def _of_study(wanted: Measurements) -> Layout:
    """An observable that an experiment lacks is left empty."""
    assert wanted.study and wanted.names
    times, points = wanted.time_points()
    places = np.full((len(times), len(wanted.names)), -1)
    places[points, wanted.observables] = np.arange(wanted.size)
    label = [wanted.study.column or "condition"] * any(wanted.study.conditions)
    rows = []
    for time, number in zip(times.tolist(), wanted.study.numbers[places.max(axis=1)], strict=True):
        experiment = wanted.experiments[number]
        labels, inputs = [as_text(experiment.condition)] * len(label), dict(experiment.inputs)
        rows.append([*labels, *inputs.values(), "" if wanted.times is None else time])
    return [*label, *wanted.study.inputs, "t", *wanted.names], rows, places.tolist()


class SimulationTableWriter(RunWriter):
    """PEtab's: the measurement table, with simulations in place of the measurements."""

    def __init__(self, petab: Statement, names: tuple[str, ...], output: TextIO) -> None:
        super().__init__(petab.data, names, output)
        self._petab = petab

    def _write(self, run: int, values: list[Any]) -> None:
        writer = csv.writer(self._output, delimiter="\t", lineterminator="\n")
        header, *rows = self._petab.table
        column = header.index("measurement")
        if not run:
            writer.writerow(map(as_text, [*header[:column], "simulation", *header[column + 1 :]]))
        for row, place in zip(rows, self._petab.places, strict=True):
            cells = [cell if _NUMBERS.fullmatch(cell) else as_text(cell) for cell in row]
            writer.writerow([*cells[:column], values[place], *cells[column + 1 :]])
