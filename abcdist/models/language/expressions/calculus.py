"""Exact derivatives of trees, for the Jacobian of a stiff solver.

A step (a comparison, ``floor``) has slope 0, and a kink (``abs``, ``min``, ``ifelse``) takes the
slope of the side that applies. A delayed value is history, which the present cannot change, so
its derivative is 0 too.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cache

from abcdist.models.language.expressions.algebra import ONE, ZERO, call, substitute, total
from abcdist.models.language.expressions.parser import parse
from abcdist.models.language.expressions.tree import Call, Expression, Name, Number, Time, fold_up

Gradient = dict[Expression, Expression]  # by variable

_FLAT = {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "floor", "ceil", "delay"}

# The slope of f(x, y) along x and along y.
_SLOPES = {
    "add": ("1", "1"),
    "sub": ("1", "-1"),
    "mul": ("y", "x"),
    "div": ("1/y", "-f/y"),
    "pow": ("ifelse(y == 0, 0, y * x^(y - 1))", "ifelse(x == 0, 0, f * log(x))"),
    "neg": ("-1",),
    "abs": ("sign(x)",),
    "sqrt": ("0.5/f",),
    "exp": ("f",),
    "log": ("1/x",),
    "sin": ("cos(x)",),
    "cos": ("-sin(x)",),
    "tan": ("1 + f*f",),
    "asin": ("1/sqrt(1 - x*x)",),
    "acos": ("-1/sqrt(1 - x*x)",),
    "atan": ("1/(1 + x*x)",),
    "sinh": ("cosh(x)",),
    "cosh": ("sinh(x)",),
    "tanh": ("1 - f*f",),
    "asinh": ("1/sqrt(x*x + 1)",),
    "acosh": ("1/sqrt(x*x - 1)",),
    "atanh": ("1/(1 - x*x)",),
    # The digamma function at x + 1: its asymptotic series at x + 7, and six steps back.
    "factorial": (
        "f * (log(x + 7) - 0.5/(x + 7) - (x + 7)^-2/12 + (x + 7)^-4/120 - (x + 7)^-6/252"
        " - 1/(x + 1) - 1/(x + 2) - 1/(x + 3) - 1/(x + 4) - 1/(x + 5) - 1/(x + 6))",
    ),
}


def derivative(tree: Expression, variable: Name | Time) -> Expression:
    """The partial derivative; exactly ``Number(0)`` if ``tree`` does not use ``variable``."""
    return gradients([tree], [variable])[0].get(variable, ZERO)


def gradients(trees: Sequence[Expression], variables: Collection[Expression]) -> list[Gradient]:
    """For each tree, its partial derivatives along those of the variables that it uses."""

    def differentiate(node: Expression, parts: list[Gradient]) -> Gradient:
        if not isinstance(node, Call):
            return {node: ONE} if node in variables else {}
        if node.operator in _FLAT:
            return {}
        if node.operator in ("add", "sub"):  # as below, but quicker for a sum of many terms
            left, right = parts
            return left | {v: call(node.operator, left.get(v, ZERO), right[v]) for v in right}
        rule = _of_chosen if node.operator in ("ifelse", "min", "max") else _chain_rule
        used = dict.fromkeys(variable for part in parts for variable in part)
        return {v: rule(node, [part.get(v, ZERO) for part in parts]) for v in used}

    return fold_up(trees, differentiate)


def error_bounds(
    trees: Sequence[Expression], errors: Mapping[Name, Expression], rounding: float
) -> list[Expression]:
    """How far each tree's value may be off, to first order.

    The names in ``errors`` are off by that much, and each operation on them by the share
    ``rounding`` of its result.
    """

    def bound(node: Expression, parts: list[Expression]) -> Expression:
        if not isinstance(node, Call):
            return errors.get(node, ZERO) if isinstance(node, Name) else ZERO
        if node.operator in _FLAT or all(part == ZERO for part in parts):
            return ZERO
        if node.operator in ("ifelse", "min", "max"):
            return _of_chosen(node, parts)
        values = dict(zip("fxy", (node, *node.arguments), strict=False))
        inherited = total(
            call("mul", call("abs", substitute(outer, values)), part)
            for outer, part in zip(_outer_slopes(node.operator), parts, strict=True)
            if part != ZERO
        )
        return call("add", inherited, call("mul", Number(rounding), call("abs", node)))

    return fold_up(trees, bound)


def _of_chosen(node: Call, parts: list[Expression]) -> Expression:
    """Of the parts, the one for the argument that ``ifelse``, ``min`` or ``max`` takes."""
    if node.operator == "ifelse":
        return call("ifelse", node.arguments[0], *parts[1:])
    return call("ifelse", call("le" if node.operator == "min" else "ge", *node.arguments), *parts)


def _chain_rule(node: Call, slopes: list[Expression]) -> Expression:
    values = dict(zip("fxy", (node, *node.arguments), strict=False))
    return total(
        call("mul", substitute(outer, values), inner)
        for outer, inner in zip(_outer_slopes(node.operator), slopes, strict=True)
        if inner != ZERO
    )


@cache
def _outer_slopes(operator: str) -> tuple[Expression, ...]:
    return tuple(map(parse, _SLOPES[operator]))
