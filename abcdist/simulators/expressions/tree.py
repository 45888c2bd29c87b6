"""The expression tree. Nodes are immutable and hash in constant time, so they may be shared."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

# Operators and how many arguments each takes. Truth is any value but 0; comparisons give 0 or 1.
# Other functions are written in terms of these when they are parsed.
ARITY = {
    **dict.fromkeys(["add", "sub", "mul", "div", "pow", "min", "max"], 2),
    **dict.fromkeys(["lt", "le", "gt", "ge", "eq", "ne", "and", "or"], 2),
    **dict.fromkeys(["neg", "not", "abs", "sqrt", "exp", "log", "floor", "ceil"], 1),
    **dict.fromkeys(["sin", "cos", "tan", "asin", "acos", "atan"], 1),
    **dict.fromkeys(["sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "factorial"], 1),
    "ifelse": 3,
    "delay": 2,  # a state's `Name`, and the lag
}


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    """A state, a parameter or a constant."""

    name: str


@dataclass(frozen=True)
class Time:
    """The independent variable: ``t`` in a formula, unless the model has its own ``t``."""


@dataclass(frozen=True)
class Call:
    operator: str
    arguments: tuple[Expression, ...] = field(default=())

    @cached_property
    def _hash(self) -> int:
        return hash((self.operator, self.arguments))

    def __hash__(self) -> int:
        return self._hash


Expression = Number | Name | Time | Call
