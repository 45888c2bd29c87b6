"""The text of one parameter's prior: ``family(arguments)``, perhaps inside ``truncated(...)``."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

from abcdist.errors import InputError, suggest
from abcdist.models.language.expressions.parser import (
    called_name,
    constant_value,
    in_order,
    parse_call,
    quote,
)
from abcdist.models.language.expressions.tree import Expression, Number
from abcdist.stats.distributions import FAMILIES, Distribution, Family
from abcdist.stats.distributions.truncated import SIGNATURE, Truncated


@dataclass(frozen=True)
class WrittenPrior:
    family: type[Family]
    arguments: tuple[Expression, ...]
    bounds: tuple[Expression, ...] = ()  # low and high, if it is truncated

    @property
    def trees(self) -> tuple[Expression, ...]:
        return (*self.arguments, *self.bounds)

    def distribution(self) -> Distribution:
        """Where every argument is a number."""
        whole = self.family.as_prior([float(constant_value(tree)) for tree in self.arguments])
        if not self.bounds:
            return whole
        return Truncated.as_prior(whole, *(float(constant_value(tree)) for tree in self.bounds))

    def check_known_arguments(self) -> None:
        """Where others depend on parameters."""
        if self.bounds and self.family.discrete:
            raise InputError(
                f"cuts {self.family.signature()}, which is discrete. Bound it under 'constraints'."
            )
        numbers = [tree.value if isinstance(tree, Number) else None for tree in self.arguments]
        if fault := self.family.noise_fault(numbers):
            raise InputError(f"is {self.family.signature()}, whose {fault}.")


def read_prior(text: str) -> WrittenPrior:
    if called_name(text) == "truncated":
        return _read_truncated(text)
    name, positional, keywords = parse_call(text)
    if name not in FAMILIES:
        nearest = suggest(name, [*FAMILIES, "truncated", "dirichlet", "posterior"])
        raise InputError(f"names the unknown distribution {name!r}. {nearest}")
    family = FAMILIES[name]
    if (arguments := in_order(family.arguments(), positional, keywords)) is None:
        raise InputError(f"is {text!r}, but should be {family.signature()}.")
    return WrittenPrior(family, arguments)


def _read_truncated(text: str) -> WrittenPrior:
    """Formulas cannot call distributions, so the inner one is cut out and read alone."""
    malformed = InputError(
        f'is {quote(text)}, but should be {SIGNATURE}, as in "truncated(cauchy(0, 1), 0, inf)".'
    )
    inside = text.partition("(")[2]
    depths = itertools.accumulate((sign == "(") - (sign == ")") for sign in inside)
    end = next((k + 1 for k, depth in enumerate(depths) if inside[k] == ")" and not depth), 0)
    inner, rest = inside[:end], inside[end:].lstrip()
    if called_name(inner) in (None, "truncated") or not rest.startswith(","):
        raise malformed
    _, positional, keywords = parse_call(f"truncated({rest[1:]}")
    if (bounds := in_order(("low", "high"), positional, keywords)) is None:
        raise malformed
    return replace(read_prior(inner.strip()), bounds=bounds)
