"""Conditions on the parameters, such as ``"a < b"``, outside which the prior is 0."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from abcdist.arrays import Flags, Floats
from abcdist.errors import InputError
from abcdist.models.language.expressions.algebra import evaluate
from abcdist.models.language.expressions.parser import parse, quote
from abcdist.models.language.expressions.tree import Call, Expression, names
from abcdist.problem.joint.scope import Scope

_BELOW, _ABOVE = ("lt", "le"), ("gt", "ge")
_CONDITIONS = (*_BELOW, *_ABOVE, "eq", "ne", "and", "or", "not", "ifelse")


@dataclass(frozen=True)
class Constraint:
    """A written constraint, or one of the conditions that it joins by ``and``."""

    text: str
    tree: Expression

    @property
    def names(self) -> tuple[str, ...]:
        return names(self.tree)

    def holds(self, known: Mapping[str, Floats]) -> Flags:
        return abs(evaluate(self.tree, known)) > 0

    def slack(self, known: Mapping[str, Floats]) -> Floats | None:
        """By how much an inequality holds."""
        if not (isinstance(self.tree, Call) and self.tree.operator in (*_BELOW, *_ABOVE)):
            return None
        left, right = (evaluate(side, known) for side in self.tree.arguments)
        return right - left if self.tree.operator in _BELOW else left - right


def constraint_texts(given: object) -> tuple[str, ...]:
    texts = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise InputError('must be a list of conditions as text, such as ["a < b"].')
    return tuple(texts)


def read_constraint(text: str, scope: Scope) -> list[Constraint]:
    tree = parse(text)
    if not _is_condition(tree):
        raise InputError(f'has {quote(text)}, which is no condition. Write one such as "a < b".')
    waiting, parts = [scope.resolved(tree)], []
    if not names(*waiting):
        raise InputError(f"has {quote(text)}, which depends on no parameter. Remove it.")
    while waiting:
        part = waiting.pop()
        if isinstance(part, Call) and part.operator == "and" and all(map(names, part.arguments)):
            waiting += reversed(part.arguments)
        else:
            parts.append(Constraint(text, part))
    return parts


def _is_condition(tree: Expression) -> bool:
    return isinstance(tree, Call) and tree.operator in _CONDITIONS
