"""``equilibrate``: the model as it is before the start, where it runs to its steady state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from abcdist.errors import InputError
from abcdist.models.language.expressions.algebra import call
from abcdist.models.language.expressions.tree import (
    Call,
    Expression,
    Name,
    Number,
    Time,
    fold_up,
    names,
)
from abcdist.models.language.formulas import Formula, Start, as_written, read_formula, read_table
from abcdist.models.language.system import System, as_differential


@dataclass(frozen=True)
class Equilibration:
    values: Mapping[str, Formula]  # for the priors and constants that differ before the start

    @classmethod
    def read(cls, value: object) -> Equilibration | None:
        if value is None or isinstance(value, bool):
            return cls({}) if value else None
        table = read_table(value, "equilibrate", "{ stimulus = 0 }, or true")
        return cls({key: read_formula(each, f"equilibrate.{key}") for key, each in table.items()})

    def written(self) -> object:
        return as_written(self.values) or True


def frozen(system: System) -> System:
    """Time stands at the start, and no event fires. Its outputs are its states."""
    moving = system.moving()
    for event in system.events:
        if not event.failure and not moving.isdisjoint(names(event.trigger)):
            raise InputError(
                f"cannot be used with {event.label}, whose condition might turn true on the "
                "way to the steady state. Set an earlier start instead.",
                "equilibrate",
            )
    given: dict[Expression, Expression] = {Time(): Number(system.start)}

    def fixed(node: Expression, arguments: list[Expression]) -> Expression:
        return call(node.operator, *arguments) if isinstance(node, Call) else given.get(node, node)

    starts = fold_up([tree for _, tree in system.variables], fixed)
    given |= {Name(name): tree for (name, _), tree in zip(system.variables, starts, strict=True)}
    slopes = system.derivatives or as_differential(system).derivatives
    return System(
        system.states,
        system.parameters,
        initial=tuple(fold_up(system.initial, fixed)),
        outputs=tuple(map(Name, system.states)),
        derivatives=tuple(fold_up(slopes, fixed)),
        start=system.start,
    )


def from_steady(system: System, carried: tuple[str, ...]) -> System:
    """``system`` with a further parameter for each carried state or variable: where it starts."""
    starts = {name: Start(Name(f"steady {name}"), always=False) for name in carried}

    def start(name: str, own: Expression) -> Expression:
        return starts[name].over(own) if name in starts else own

    return replace(
        system,
        parameters=(*system.parameters, *(each.given.name for each in starts.values())),
        initial=tuple(map(start, system.states, system.initial)),
        variables=tuple((name, start(name, tree)) for name, tree in system.variables),
    )
