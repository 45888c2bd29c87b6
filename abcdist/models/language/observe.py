"""What is measured: each column of the data is a formula, or a distribution around formulas."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from abcdist.arrays import Integers
from abcdist.errors import InputError, suggest, within
from abcdist.models.external.matching import folded
from abcdist.models.language.expressions.algebra import ZERO
from abcdist.models.language.expressions.functions import FUNCTIONS
from abcdist.models.language.expressions.parser import called_name, in_order, parse_call, quote
from abcdist.models.language.expressions.tree import Expression, Name, Number, names
from abcdist.models.language.formulas import Formula, Scope, read_formula, resolve, resolve_finite
from abcdist.models.measurements import Measurements
from abcdist.models.observation.model import ExactSeries, NoisySeries, ObservationModel
from abcdist.models.observation.rows import Computed, RowValues, argument_of, split
from abcdist.stats.distributions import FAMILIES, Family
from abcdist.stats.distributions.domains import POSITIVE

_SPREADS = ("sd", "sdlog", "scale")
_NOISE_CALL = re.compile(rf"(?<![\w.])({'|'.join(FAMILIES)})\(")


@dataclass(frozen=True)
class Observable:
    """One column as it was written: a single formula, or the arguments of ``family``."""

    place: str
    written: str | float
    trees: tuple[Expression, ...]
    family: type[Family] | None = None

    @classmethod
    def of_quantity(cls, name: str) -> Observable:
        return cls(name, name, (Name(name),))

    @classmethod
    def read(cls, value: object, place: str) -> Observable:
        called = called_name(value) if isinstance(value, str) else None
        _refuse_inner_noise(value, place)
        if called is None or called in FUNCTIONS:
            formula = read_formula(value, place)
            return cls(place, formula.written, (formula.tree,))
        if called not in FAMILIES:
            raise InputError(
                f"calls {quote(called)}, which is neither a function nor a distribution. "
                + suggest(called[:100], [*FAMILIES, *FUNCTIONS]),
                place,
            )
        with within(place):
            _, positional, keywords = parse_call(str(value))
            family = FAMILIES[called]
            return cls(place, str(value), _ordered(family, positional, keywords), family)

    def names(self) -> tuple[str, ...]:
        return names(*self.trees)

    def resolved(self, scope: Scope, states: Collection[str]) -> Observable:
        """With its formulas in terms of states and parameters."""
        formulas = [
            Formula(self.place, self.written, tree, is_observed=True) for tree in self.trees
        ]
        if self.family is None:
            return replace(self, trees=(resolve_finite(formulas[0], scope, states),))
        arguments = tuple(resolve(formula, scope, states) for formula in formulas)
        known = [tree.value if isinstance(tree, Number) else None for tree in arguments]
        if (fault := self.family.noise_fault(known)) is not None:
            raise InputError(f"is impossible: in {self.family.signature()}, {fault}.", self.place)
        return replace(self, trees=arguments)

    def series(
        self,
        name: str,
        indices: Integers,
        signals: Callable[[Expression], Integers],
        rows: Mapping[str, RowValues],
        data: Measurements,
    ) -> ExactSeries | NoisySeries:
        """Once it is resolved. ``signals`` gives those of a formula, for these measurements."""
        with within(self.place):
            if self.family is None:
                own = argument_of(self.trees[0], indices, signals, rows, data)
                return ExactSeries(name, indices, own)
            arguments = tuple(
                t.value if isinstance(t, Number) else argument_of(t, indices, signals, rows, data)
                for t in self.trees
            )
        for word, domain, argument in zip(
            self.family.arguments(), self.family.domains, arguments, strict=True
        ):
            known = argument.known if isinstance(argument, Computed) else None
            domain = POSITIVE if word in _SPREADS else domain  # an error bar of 0 is a slip
            if known is not None and not (possible := domain.holds(known)).all():
                raise InputError(
                    f"is impossible for {data.label(indices[possible.argmin()])}: {word} must be "
                    f"{domain.words}, but the data make it {known[possible.argmin()]:g}.",
                    self.place,
                )
        return NoisySeries(name, indices, self.family, arguments)


def observation_model(
    observables: Sequence[Observable],
    columns: Sequence[str],
    measurements: Measurements,
    rows: Mapping[str, RowValues],
) -> tuple[tuple[Expression, ...], ObservationModel]:
    """The formulas to report at each of the data's time points, and the model that reads them.

    ``observables`` are resolved. The exact ones are reported first, then any arguments that vary.
    """
    plain = [one.family is None and rows.keys().isdisjoint(one.names()) for one in observables]
    formulas = [one.trees[0] for one in itertools.compress(observables, plain)]
    parts = (part for one in observables for t in one.trees for part in split(t, rows)[1].values())
    formulas += [part for part in dict.fromkeys(parts) if part not in formulas]
    formulas = formulas or [ZERO]  # a solver must report something
    times, points = measurements.time_points()
    series: list[ExactSeries | NoisySeries] = []
    exact = itertools.count()
    for one, name, indices, is_plain in zip(
        observables, columns, measurements.series(), plain, strict=True
    ):
        first = points[indices] * len(formulas)
        if is_plain:
            series.append(ExactSeries(name, indices, first + next(exact)))
        else:
            signals = partial(_signals_of, formulas, first)
            series.append(one.series(name, indices, signals, rows, measurements))
    model = ObservationModel(measurements, len(times) * len(formulas), tuple(series))
    return tuple(formulas), model


def _signals_of(formulas: list[Expression], first: Integers, tree: Expression) -> Integers:
    return first + formulas.index(tree)


def _refuse_inner_noise(value: object, place: str) -> None:
    """Explain ``x + normal(0, 1)``, which would otherwise only be an unknown function."""
    if isinstance(value, str) and (found := _NOISE_CALL.search(value.strip(), 1)):
        raise InputError(
            f"has {found[1]}(...) inside a formula. A distribution must be the whole of it: "
            'write "normal(x, sd)", not "x + normal(0, sd)".',
            place,
        )


def _ordered(
    family: type[Family], positional: tuple[Expression, ...], keywords: dict[str, Expression]
) -> tuple[Expression, ...]:
    for key in keywords:
        if key not in family.arguments():
            raise InputError(f"names {quote(key)}, but the distribution is {family.signature()}.")
    if (arguments := in_order(family.arguments(), positional, keywords)) is None:
        raise InputError(f"should give each argument of {family.signature()} once.")
    return arguments


def matching(column: str, known: Iterable[str]) -> list[str]:
    """The names that a header may mean: itself, or else those that differ in case or spacing."""
    candidates = list(dict.fromkeys(known))
    if column in candidates:
        return [column]
    return [name for name in candidates if folded(name) == folded(column)]
