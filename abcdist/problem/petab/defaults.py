"""What a PEtab problem gives to a `Model` and a `Problem`, unless the user says otherwise."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from abcdist.errors import InputError
from abcdist.models.base import Simulator
from abcdist.models.measurements import Measurements

if TYPE_CHECKING:
    from abcdist.problem.petab.statement import Statement

PETAB_SETTINGS = {"distance": "likelihood"}

Table = Mapping[Any, Any]


def statement_in(simulator: Simulator) -> Statement | None:
    """None for any other simulator, and for a PEtab problem that comes from an archive."""
    return getattr(simulator, "statement", None)


def with_defaults(
    simulator: Simulator, priors: Table, constants: Table, conditions: Table | None
) -> tuple[Table, Table, Table | None]:
    """A prior for a fixed parameter frees it, and a constant for an estimated one fixes it."""
    if (statement := statement_in(simulator)) is None:
        return priors, constants, conditions
    own, given = statement.model_keys, conditions or {}
    stated = {name.strip() for key in (*priors, *constants) for name in key.split(",")}
    merged = {
        label: {**own["conditions"].get(label, {}), **given.get(label, {})}
        for label in (*own["conditions"], *given)
    }
    return (
        {**{n: p for n, p in own["priors"].items() if n in priors or n not in stated}, **priors},
        {**{n: c for n, c in own["constants"].items() if n not in stated}, **constants},
        merged,
    )


def improper_in(simulator: Simulator, priors: Table, constants: Table) -> tuple[str, ...]:
    """Estimated parameters that cannot be sampled. Until then they keep their nominal values."""
    statement = statement_in(simulator)
    given = {*priors, *constants}
    return tuple(name for name in statement.improper if name not in given) if statement else ()


def own_data(simulators: Mapping[str, Simulator]) -> Measurements | None:
    """The measurements of the PEtab problems among these, which must agree."""
    found = {name: own.data for name, each in simulators.items() if (own := statement_in(each))}
    if not found:
        return None
    (first, data), *others = found.items()
    for name, other in others:
        if not data.same_as(other):
            raise InputError(
                f"has other measurements than {first!r}. Models can be compared only on the same "
                "values, with the same ids of observables and conditions.",
                f"models.{name}",
            )
    return data
