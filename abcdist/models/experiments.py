"""The experiments of a study: what the data say of each, and what a model sets in each."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any

import numpy as np

from abcdist.arrays import Integers

START = "start time"  # a condition's key for its own. No name in a model has a space

_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?", re.ASCII)
_MIDNIGHT = re.compile(r"(?<=^\d{4}-\d\d-\d\d)t?00:00(?::00)?$")


@dataclass(frozen=True)
class Experiment:
    """One simulation's worth of data: a condition, at one value of each input."""

    condition: str = ""
    inputs: tuple[tuple[str, float], ...] = ()

    def __str__(self) -> str:
        parts = [f"{name} = {value:.6g}" for name, value in self.inputs]
        return ", ".join([self.condition, *parts] if self.condition else parts)

    def order(self) -> tuple[Any, ...]:
        """Sorts them whatever their labels' spelling, and 'day 2' before 'day 10'."""
        key = label_key(self.condition)
        pieces = re.split(r"(\d+(?:\.\d+)?)", key)
        natural = [float(piece) if place % 2 else piece for place, piece in enumerate(pieces)]
        return natural, key, self.condition, self.inputs


@dataclass(frozen=True, eq=False)
class Study:
    experiments: tuple[Experiment, ...]
    numbers: Integers  # for each measurement, that of its experiment. They never fall
    column: str = ""  # the header of the conditions' labels
    declared: tuple[str, ...] = ()  # the inputs that ``inputs`` names, which replace constants

    def parts(self) -> list[Integers]:
        """For each experiment, the indices of its measurements."""
        ends = np.searchsorted(self.numbers, np.arange(1, len(self.experiments)))
        return np.split(np.arange(len(self.numbers)), ends)

    @property
    def conditions(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(experiment.condition for experiment in self.experiments))

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.experiments[0].inputs)


@dataclass(frozen=True)
class Condition:
    """An entry of a model's ``conditions``."""

    place: str = "conditions"
    values: Mapping[str, Any] = field(default_factory=dict)  # as they were written
    equilibrate: str | None = None  # the label of the condition whose steady state it starts from
    start: float | None = None  # a time in place of the model's, as PEtab may give

    def written(self) -> dict[str, Any]:
        others = {"equilibrate": self.equilibrate, START: self.start}
        return {**self.values, **{key: value for key, value in others.items() if value is not None}}


def label_text(label: object) -> str:
    """A label as text, if a spreadsheet or a data frame holds it as a number or a date."""
    if isinstance(label, float | np.floating):
        return f"{label:.15g}"
    if isinstance(label, np.datetime64):
        label = label.astype("M8[us]").item()
    if isinstance(label, datetime):
        return label.isoformat(" ").removesuffix(" 00:00:00")
    return label.isoformat() if isinstance(label, date) else str(label)


def label_key(label: object) -> str:
    """What the spellings of one label share: it is blind to case, spacing and number formats."""
    text = unicodedata.normalize("NFKC", label_text(label)).casefold().strip()
    if _NUMBER.fullmatch(text):
        return f"{float(text.replace(',', '.')):.15g}"
    return _MIDNIGHT.sub("", re.sub(r"[\s_]+", "", text))


def labels_like(label: object, known: Iterable[str]) -> list[str]:
    """Those that ``label`` may mean: itself, or else its other spellings."""
    text, candidates = label_text(label), list(known)
    if text in candidates:
        return [text]
    key = label_key(label)
    return [candidate for candidate in candidates if label_key(candidate) == key]
