"""What the tables of either version say. Formulas are text in this package's language."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from abcdist.stats.distributions.base import number_text

Value = str | float  # a formula or a number


@dataclass(frozen=True)
class Parameter:
    nominal: float | None
    estimated: bool
    prior: str | None = None  # None if it is fixed, or if its prior would be improper


@dataclass(frozen=True)
class Observable:
    formula: str
    noise: str
    distribution: str  # "normal" or "laplace"
    base: float | None  # of the logarithm on whose scale the noise is

    def measured(self) -> str:
        """As an entry of ``observe``. Its density is that of the untransformed measurement."""
        if self.base is None:
            return f"{self.distribution}({self.formula}, {self.noise})"
        factor = "" if self.base == math.e else f" * {math.log(self.base)!r}"
        return f"log{self.distribution}(log({self.formula}), ({self.noise}){factor})"


@dataclass(frozen=True)
class Period:
    time: float  # -inf for a pre-equilibration
    changes: Mapping[str, Value]
    name: str = ""


@dataclass(frozen=True)
class Row:
    observable: str
    experiment: str
    time: float
    value: float
    overrides: Mapping[str, Value]  # by placeholder: a number, or a parameter's id


@dataclass(frozen=True)
class Tables:
    version: int
    parameters: Mapping[str, Parameter]
    observables: Mapping[str, Observable]
    experiments: Mapping[str, Sequence[Period]]  # in order of time
    rows: Sequence[Row]
    mapped: Mapping[str, str] = field(default_factory=dict)  # the model's id for a PEtab id


def prior_text(family: str, arguments: Sequence[float], low: float, high: float) -> str | None:
    """A prior that is cut at the parameter's bounds. None if nothing keeps it proper."""
    if family in ("uniform", "loguniform"):
        low, high = max(arguments[0], low), min(arguments[1], high)
        proper = math.isfinite(high - low) and (family == "uniform" or low > 0)
        return f"{family}({number_text(low)}, {number_text(high)})" if proper else None
    text = f"{family}({', '.join(map(number_text, arguments))})"
    least = -math.inf if family in ("normal", "laplace", "cauchy") else 0
    if low <= least and high == math.inf:
        return text
    return f"truncated({text}, {number_text(max(low, least))}, {number_text(high)})"
