"""The expression tree. Nodes are immutable and hash in constant time, so they may be shared.

A sum of a thousand terms is a thousand nodes deep, and a tree that reuses its branches can have
exponentially many paths. So nothing here recurses, and `walk` meets each distinct node once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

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
ARITHMETIC = ("add", "sub", "mul", "div", "neg")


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


@dataclass(frozen=True, eq=False)
class Call:
    operator: str
    arguments: tuple[Expression, ...] = ()
    _hash: int = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_hash", hash((self.operator, self.arguments)))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        pairs: list[tuple[object, object]] = [(self, other)]
        compared = set()
        while pairs:
            left, right = pairs.pop()
            if left is right or (id(left), id(right)) in compared:
                continue
            if isinstance(left, Call):
                if not isinstance(right, Call) or left._heading() != right._heading():
                    return False
                compared.add((id(left), id(right)))
                pairs.extend(zip(left.arguments, right.arguments, strict=True))
            elif isinstance(right, Call) or left != right:
                return False
        return True

    def _heading(self) -> tuple[int, str, int]:
        return self._hash, self.operator, len(self.arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        # Flat, since pickle recurses; and without the hash, which differs between processes.
        places = {node: place for place, node in enumerate(walk(self))}
        steps = [
            (node.operator, [places[argument] for argument in node.arguments])
            if isinstance(node, Call)
            else node
            for node in places
        ]
        return _from_steps, (steps,)


Expression = Number | Name | Time | Call
Value = TypeVar("Value")


def _from_steps(steps: list[Any]) -> Expression:
    nodes: list[Expression] = []
    for step in steps:
        is_call = isinstance(step, tuple)
        nodes.append(Call(step[0], tuple(nodes[place] for place in step[1])) if is_call else step)
    return nodes[-1]


def arguments_of(node: Expression) -> tuple[Expression, ...]:
    return node.arguments if isinstance(node, Call) else ()


def walk(*trees: Expression) -> Iterator[Expression]:
    """Each distinct node of ``trees`` once, after its arguments, from left to right."""
    seen: set[Expression] = set()
    parents: list[Expression] = []
    unvisited = [iter(trees)]  # the trees, and then the arguments of each parent
    while unvisited:
        for node in unvisited[-1]:
            if node in seen:
                continue
            seen.add(node)
            if isinstance(node, Call):
                parents.append(node)
                unvisited.append(iter(node.arguments))
                break
            yield node
        else:
            unvisited.pop()
            if parents:
                yield parents.pop()


def fold_up(
    trees: Sequence[Expression], combine: Callable[[Expression, list[Value]], Value]
) -> list[Value]:
    """Each tree's value, where a node's is ``combine(node, values of its arguments)``."""
    values: dict[Expression, Value] = {}
    for node in walk(*trees):
        values[node] = combine(node, [values[argument] for argument in arguments_of(node)])
    return [values[tree] for tree in trees]


def names(*trees: Expression) -> tuple[str, ...]:
    """The names that ``trees`` use, in order of first use."""
    return tuple(node.name for node in walk(*trees) if isinstance(node, Name))


def uses_time(*trees: Expression) -> bool:
    return any(isinstance(node, Time) for node in walk(*trees))


def uses_delay(*trees: Expression) -> bool:
    return any(isinstance(node, Call) and node.operator == "delay" for node in walk(*trees))


def uses_increase(*trees: Expression) -> bool:
    """``increase`` is no operator of `ARITY`: it is replaced before a tree is computed."""
    return any(isinstance(node, Call) and node.operator == "increase" for node in walk(*trees))
