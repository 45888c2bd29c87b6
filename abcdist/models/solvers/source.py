"""Expression trees as Python source, with each distinct subexpression computed once.

Nothing that a user wrote reaches the source: names become positions in blocks, and numbers are
printed from their values.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from abcdist.models.language.expressions.tree import ARITY, Call, Expression, Name, Number

Functions = dict[str, tuple[str, Sequence[Expression]]]  # by name: its arguments and results

_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_LOGIC = {"and": "{0} & {1}", "or": "{0} | {1}", "not": "~{0}"}
_FORMS = {
    **{name: name + "({0})" for name, arity in ARITY.items() if arity == 1},
    **{name: f"{{0}} {symbol} {{1}}" for name, symbol in _COMPARISONS.items()},
    **_LOGIC,
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "pow": "power({0}, {1})",
    "min": "select({0} != {0}, {0}, minimum({0}, {1}))",  # NaN on either side gives NaN
    "max": "select({0} != {0}, {0}, maximum({0}, {1}))",
    "ifelse": "select({0}, {1}, {2})",
    "factorial": "gamma({0} + 1.0)",
    "multiply_add": "fma({1}, {2}, {0})",  # these two come only from `collecting.fused`
    "multiply_subtract": "fma(-{1}, {2}, {0})",
}


def positions(names: Sequence[str], block: str) -> dict[Expression, str]:
    """Leaves for names that are kept, in this order, in one block."""
    return {Name(name): f"{block}[{index}]" for index, name in enumerate(names)}


def facts_source(facts: Mapping[str, object]) -> str:
    """Constants, which are numbers or collections of them."""
    return "".join(f"{name} = {value!r}\n" for name, value in facts.items())


def function_source(
    name: str, arguments: str, results: Sequence[Expression], leaves: Mapping[Expression, str]
) -> str:
    """``def name(arguments, out)``, which stores ``results`` in the block ``out``.

    ``leaves`` has the code for each `Name`, for `Time()`, and for any call that is not to be
    computed here, such as a delay. ``out`` must not be a block that the leaves read.
    """
    body = _Body(leaves)
    for index, result in enumerate(results):
        body.lines.append(f"out[{index}] = {body.number(body.write(result))}")
    lines = "".join(f"    {line}\n" for line in body.lines or ["pass"])
    return f"@traced\ndef {name}({arguments}, out):\n{lines}"


class _Body:
    """Lines of assignments, in which the same formula always gets the same variable."""

    def __init__(self, leaves: Mapping[Expression, str]) -> None:
        self.lines: list[str] = []
        self._known = dict(leaves)
        self._variables: dict[str, str] = {}  # by formula
        self._masks: set[str] = set()

    def write(self, expression: Expression) -> str:
        """Compute ``expression``, and give the code for its value. A tree may be very deep."""
        written: dict[int, str] = {}
        pending = [expression]
        while pending:
            node = pending[-1]
            if isinstance(node, Number):
                written[id(node)] = repr(float(node.value))
            elif node in self._known or not isinstance(node, Call):
                written[id(node)] = self._known[node]
            elif missing := [part for part in node.arguments if id(part) not in written]:
                pending += reversed(missing)
                continue
            else:
                codes = [written[id(part)] for part in node.arguments]
                written[id(node)] = self._known[node] = self._apply(node, codes)
            pending.pop()
        return written[id(expression)]

    def number(self, code: str) -> str:
        return self._assign(f"to_float({code})") if code in self._masks else code

    def _truth(self, code: str) -> str:
        return code if code in self._masks else self._assign(f"{code} != 0.0")

    def _apply(self, node: Call, codes: list[str]) -> str:
        if all(isinstance(part, Number) for part in node.arguments):
            codes = [f"lift({code})" for code in codes]  # or Python would raise on 1 / 0
        elif node.operator in _LOGIC:
            codes = [code if code in self._masks else f"lift({code})" for code in codes]
        truths = len(codes) if node.operator in _LOGIC else int(node.operator == "ifelse")
        operands = [*map(self._truth, codes[:truths]), *map(self.number, codes[truths:])]
        variable = self._assign(_FORMS[node.operator].format(*operands))
        if node.operator in _LOGIC or node.operator in _COMPARISONS:
            self._masks.add(variable)
        return variable

    def _assign(self, formula: str) -> str:
        if formula not in self._variables:
            self._variables[formula] = f"v{len(self._variables)}"
            self.lines.append(f"{self._variables[formula]} = {formula}")
        return self._variables[formula]
