"""A simulator whose outputs pass through the user's ``summary``, as the data do."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from abcdist.arrays import Floats, Seeds
from abcdist.errors import InputError
from abcdist.models.base import Binding, Cutoff, Outcome, Runner, Simulated, Simulator
from abcdist.models.external.python import Function
from abcdist.models.external.returned import Unusable, conform, measurements_of
from abcdist.models.external.usercode import user_traceback
from abcdist.models.layouts import is_rectangle, layout_from, plain_layout
from abcdist.models.measurements import Measurements
from abcdist.models.observation.censoring import censored

Summary = Callable[[Any], Any]

_NO_NAMES = Measurements.blank((0,))


class _Named(np.ndarray):
    """An array whose columns also answer to their names. So one summary serves the data, and a
    simulator that returns either an array or a mapping."""

    layout: Measurements

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return np.asarray(self)[key]
        layout, names = self.layout, self.layout.names or ()
        if layout.shape is None and key in names:
            return np.asarray(self)[layout.observables == names.index(key)]
        if layout.study and key in (table := layout.table()):
            return table[key]
        if key not in names:
            raise KeyError(f"{key!r} is not one of the columns {list(names)}")
        return np.asarray(self)[..., names.index(key)]

    def __array_finalize__(self, source: Any) -> None:
        self.layout = getattr(source, "layout", _NO_NAMES)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


def _as_given(layout: Measurements, flat: Floats) -> Floats:
    values = layout.shaped(flat).copy()
    if layout.names is None:
        return values
    named = values.view(_Named)
    named.layout = layout
    return named


def summarised_data(summary: Summary, data: Measurements) -> Measurements:
    try:
        result = summary(_as_given(data, data.values))
    except (Exception, SystemExit) as error:
        raise InputError(f"failed on the data:\n{user_traceback(error)}") from None
    try:
        layout = measurements_of(result, vectorized=False)
        values = conform(result, layout)
    except Unusable as error:
        raise InputError(f"{error} Return numbers, or a mapping to numbers.") from None
    if not (len(values) and np.isfinite(values).all()):
        raise InputError(
            f"gives {values.tolist()} for the data, but must give finite numbers. It gets missing "
            "data as NaN: skip those, as numpy.nanmean does."
        )
    return layout.with_values(values)


class Summarised(Simulator):
    """``layout`` is that of the data before the summary, at which equations are solved."""

    def __init__(self, simulator: Simulator, summary: Summary, layout: Measurements) -> None:
        self.simulator, self.summary, self.layout = simulator, summary, layout

    @staticmethod
    def from_keys(simulator: Simulator, keys: Mapping[str, Any]) -> Summarised:
        if "layout" in keys:
            return Summarised(simulator, keys["function"], layout_from(keys["layout"]))
        times = np.array(keys["times"]) if "times" in keys else None
        layout = Measurements.blank(tuple(keys["shape"]), times, keys.get("columns"))
        return Summarised(simulator, keys["function"], layout)

    def describe(self) -> dict[str, Any]:
        if not is_rectangle(self.layout) or self.layout.keys.labels:
            layout = {"function": self.summary, "layout": plain_layout(self.layout)}
            return {**self.simulator.describe(), "summary": layout}
        array = self.layout.rectangle
        keys: dict[str, Any] = {"function": self.summary, "shape": list(array.shape)}
        if array.times is not None:
            keys["times"] = array.times.tolist()
        if array.columns is not None:
            keys["columns"] = list(array.columns)
        return {**self.simulator.describe(), "summary": keys}

    def bind(self, binding: Binding) -> Runner:
        inner, wanted = self.simulator, binding.measurements
        as_returned = not (self.layout.study or self.layout.limits)
        if isinstance(inner, Function) and "observe" not in inner.describe() and as_returned:
            # What the function returns goes straight to the summary, so it may be of any size.
            call = _summaries_of_many if inner.vectorized else _summary_of_one
            both = functools.partial(call, inner.function, self.summary, wanted)
            return Function(
                both, vectorized=inner.vectorized, timeout=inner.timeout, files=inner.files
            ).bind(binding)
        runner = inner.bind(replace(binding, measurements=self.layout))
        return _SummaryRunner(censored(runner, self.layout), self, wanted)


def _summary_of(summary: Summary, wanted: Measurements, simulation: Any) -> Floats:
    try:
        return conform(summary(simulation), wanted)
    except Unusable as error:
        raise ValueError(f"For a simulation, the summary {error}") from None


def _summary_of_one(
    simulate: Callable[..., Any], summary: Summary, wanted: Measurements, theta: Any, rng: Any
) -> Floats:
    return wanted.shaped(_summary_of(summary, wanted, simulate(theta, rng)))


def _summaries_of_many(
    simulate: Callable[..., Any], summary: Summary, wanted: Measurements, theta: Any, rng: Any
) -> Floats:
    results = simulate(theta, rng)
    if isinstance(columns := results, Mapping):
        results = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
    return wanted.shaped(np.array([_summary_of(summary, wanted, one) for one in results]))


class _SummaryRunner(Runner):
    def __init__(self, runner: Runner, stated: Summarised, wanted: Measurements) -> None:
        self._runner, self._stated, self._wanted = runner, stated, wanted
        self.deterministic, self.shares_stream = runner.deterministic, runner.shares_stream

    def prepare(self) -> None:
        self._runner.prepare()

    def why_no_likelihood(self, observed: Floats) -> str:
        return "its outputs pass through a summary. Remove 'summary'."

    def __call__(self, theta: Floats, seeds: Seeds, cutoff: Cutoff | None = None) -> Simulated:
        ran, outputs = self._runner(theta, seeds), np.full((len(theta), self._wanted.size), np.nan)
        outcomes, messages = ran.outcomes.copy(), dict(ran.messages)
        for row in np.flatnonzero(outcomes == Outcome.OK).tolist():
            try:
                simulation = _as_given(self._stated.layout, ran.outputs[row])
                outputs[row] = _summary_of(self._stated.summary, self._wanted, simulation)
            except (Exception, SystemExit) as error:
                outcomes[row] = Outcome.RAISED
                messages[row] = f"In the summary:\n{user_traceback(error)}"
        return Simulated(outputs, outcomes, messages)
