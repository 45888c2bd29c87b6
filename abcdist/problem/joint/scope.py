"""The names that the formulas of priors and constraints may use."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from abcdist.errors import InputError, suggest
from abcdist.models.language.expressions.algebra import substitute
from abcdist.models.language.expressions.parser import NAMED_NUMBERS, constant_value, parse
from abcdist.models.language.expressions.tree import (
    Expression,
    Number,
    names,
    uses_delay,
    uses_increase,
)


class Scope:
    """A model's parameters and constants. It keeps a record of those that were used."""

    def __init__(self, parameters: Collection[str], constants: Mapping[str, Any]) -> None:
        self._parameters, self._constants = parameters, constants
        self.used_parameters: set[str] = set()
        self.used_constants: dict[str, float] = {}

    def resolved(self, tree: Expression) -> Expression:
        """In terms of parameters and numbers alone."""
        if uses_delay(tree) or uses_increase(tree):
            raise InputError("uses delay() or increase(), but a prior has no time.")
        numbers: dict[str, Expression] = {}
        for name in names(tree):
            if name in self._parameters:
                self.used_parameters.add(name)
            elif name in self._constants:
                self.used_constants[name] = self._constant(name)
                numbers[name] = Number(self.used_constants[name])
            elif name in NAMED_NUMBERS:
                numbers[name] = NAMED_NUMBERS[name]
            else:
                raise InputError(
                    f"uses {name!r}, which is neither a parameter with a prior nor a constant. "
                    + suggest(name, [*self._parameters, *self._constants])
                )
        return substitute(tree, numbers)

    def _constant(self, name: str) -> float:
        value = self._constants[name]
        if isinstance(value, Mapping) and value.get("type") == "number":  # inf, in an archive
            value = float(value["digest"])
        try:
            return constant_value(parse(value)) if isinstance(value, str) else float(value)
        except (TypeError, ValueError):
            raise InputError(f"uses the constant {name!r}, which is not a number.") from None
