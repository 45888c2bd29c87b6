"""Rates rearranged so that they take fewer operations, with the same values but for rounding.

Published models are written for readers: ``cell * k * x * y / K / cell``, or a catalyst's flux
taken away and added again. Here a product's fixed factors and divisors are gathered into one, which
is computed once for a simulation, and like terms of a sum are added up.

Two things stay as they were written. A part that is used twice, such as a reaction's flux, is
rounded once, so that what one state loses another gains exactly. And the arguments of functions and
comparisons are not touched, since there a last digit can decide the result.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from abcdist.models.language.expressions.algebra import ONE, ZERO, call, total
from abcdist.models.language.expressions.tree import (
    ARITHMETIC,
    Call,
    Expression,
    Name,
    Number,
    arguments_of,
    fold_up,
    walk,
)

_RUN = 8  # a longer sum is added in runs of this many terms, which need not wait for one another


class _Product(NamedTuple):
    fixed: Expression
    varying: Expression


_Sum = dict[_Product, int]  # how many times each product is added


def collected(trees: Sequence[Expression], varying: Collection[Expression]) -> list[Expression]:
    """``varying`` has every node of ``trees`` that changes during a simulation."""
    uses = _uses(trees)

    def as_sum(node: Expression, parts: list[_Sum]) -> _Sum:
        if node not in varying and not (isinstance(node, Call) and node.operator == "neg"):
            return {_Product(node, ONE): 1}
        if not isinstance(node, Call) or node.operator not in ARITHMETIC:
            return {_Product(ONE, node): 1}
        if node.operator in ("mul", "div"):
            terms = _multiplied(node.operator, *parts)
        else:
            # A sum may have thousands of terms, so the last one's table is reused where it can be.
            terms = {} if node.operator == "neg" else parts[0]
            terms = terms if uses[node.arguments[0]] == 1 else dict(terms)
            for product, count in parts[-1].items():
                terms[product] = terms.get(product, 0) + (
                    count if node.operator == "add" else -count
                )
        if uses[node] > 1 and node.operator != "neg" and not _vanishes(terms):
            return {_Product(ONE, _written(terms)): 1}
        return terms

    return [_written(terms) for terms in fold_up(trees, as_sum)]


def fused(trees: Sequence[Expression], varying: Collection[Expression]) -> list[Expression]:
    """The outermost sums take their products by multiply-add, which only source knows."""
    uses = _uses(trees)

    def is_own(node: Expression, *operators: str) -> bool:
        return isinstance(node, Call) and node.operator in operators and node in varying

    def fuse(tree: Expression) -> Expression:
        chain: list[Call] = []
        while is_own(tree, "add", "sub") and uses[tree] == 1:
            assert isinstance(tree, Call)
            chain.append(tree)
            tree = tree.arguments[0]
        for link in reversed(chain):
            term = link.arguments[1]
            if is_own(term, "mul") and uses[term] == 1:
                operator = "multiply_add" if link.operator == "add" else "multiply_subtract"
                tree = Call(operator, (tree, *arguments_of(term)))
            else:
                tree = Call(link.operator, (tree, term))
        return tree

    return list(map(fuse, trees))


def _uses(trees: Sequence[Expression]) -> Counter[Expression]:
    return Counter([*trees, *(part for node in walk(*trees) for part in arguments_of(node))])


def _multiplied(operator: str, left: _Sum, right: _Sum) -> _Sum:
    (first, sign), (second, other_sign) = _as_product(left), _as_product(right)
    if operator == "mul" or second.varying == ONE:
        fixed = call(operator, first.fixed, second.fixed)
        return {_Product(fixed, call("mul", first.varying, second.varying)): sign * other_sign}
    divisor = call("mul", *second)
    if first.varying == ONE:
        return {_Product(ONE, call("div", first.fixed, divisor)): sign * other_sign}
    return {_Product(first.fixed, call("div", first.varying, divisor)): sign * other_sign}


def _as_product(terms: _Sum) -> tuple[_Product, int]:
    """And its sign."""
    if len(terms) == 1 and abs((only := next(iter(terms.items())))[1]) == 1:
        return only
    return _Product(ONE, _written(terms)), 1


def _vanishes(terms: _Sum) -> bool:
    return all(not count or _is_nothing(product) for product, count in terms.items())


def _is_nothing(product: _Product) -> bool:
    """0 times anything but states may be undefined, and is left to fail."""
    return product.fixed == ZERO and all(
        node.operator == "mul" if isinstance(node, Call) else isinstance(node, Name | Number)
        for node in walk(product.varying)
    )


def _written(terms: _Sum) -> Expression:
    """The terms keep their order, in which the two directions of a reaction cancel first."""
    kept = [(product, n) for product, n in terms.items() if n and not _is_nothing(product)]
    return total(_added(kept[first : first + _RUN]) for first in range(0, len(kept), _RUN))


def _added(terms: Sequence[tuple[_Product, int]]) -> Expression:
    result: Expression = ZERO
    for product, count in terms:
        size = call("mul", Number(abs(count)), product.fixed)
        if result == ZERO and count < 0 and size != ONE:
            result = call("mul", call("neg", size), product.varying)
        else:
            result = call("add" if count > 0 else "sub", result, call("mul", size, product.varying))
    return result
