"""A prior that a program is never given is a mistake, which would otherwise pass in silence."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from abcdist.errors import InputError
from abcdist.models.external.command import Command
from abcdist.problem.keys import keys_of
from abcdist.problem.model import Model

_FORMULA_KEYS = ("observe", "conditions", "constraints", "priors")


def refuse_unused_priors(models: Mapping[str, Model]) -> None:
    """For a problem as it is first stated. One in an archive must go on whatever it holds."""
    for name, model in models.items():
        if not isinstance(model.simulator, Command):
            continue
        keys = keys_of(model)
        formulas = "\n".join(_texts([keys.get(key) for key in _FORMULA_KEYS]))
        used = {*model.simulator.placeholders(model._prior.names), *re.findall(r"\w+", formulas)}
        for parameter in model._prior.names:
            # One of a joint prior's parameters has no key of its own, and shapes the others.
            if parameter not in used and parameter in keys["priors"]:
                raise InputError(
                    "is not used by the command, so the data can say nothing about it. Put "
                    f"{{{parameter}}} in an argument, or remove the prior.",
                    f"models.{name}.priors.{parameter}",
                )


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
