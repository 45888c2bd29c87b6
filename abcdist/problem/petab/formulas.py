"""The library's sympy expressions as text in this package's language."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from abcdist.errors import InputError
from abcdist.models.language.expressions.functions import FUNCTIONS
from abcdist.problem.petab.tables import Value
from abcdist.stats.distributions.base import number_text

_JOINED = {"Add": "+", "Mul": "*", "Pow": "^", "And": "and", "Or": "or"}
_RENAMED = {"Abs": "abs", "Min": "min", "Max": "max", "ceiling": "ceil"}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {f"{name}h": f"{other}h" for name, other in _RECIPROCALS.items()}


def as_value(expression: Any, names: Mapping[str, str]) -> Value:
    if expression.is_Number and expression.is_finite:
        return float(expression)
    return as_text(expression, names)


def as_text(expression: Any, names: Mapping[str, str]) -> str:
    """``names`` has the text for any symbol that is not to stand as it is."""
    kind = type(expression).__name__
    if getattr(expression, "is_Symbol", False):
        return str(names.get(expression.name, expression.name))
    if kind in ("BooleanTrue", "BooleanFalse"):
        return str(int(bool(expression)))
    if expression.is_Atom and expression.is_extended_real:
        return f"({number_text(value)})" if (value := float(expression)) < 0 else number_text(value)
    if kind == "Piecewise":
        text = None
        for piece, condition in reversed(expression.args):
            own = as_text(piece, names)
            text = own if text is None else f"ifelse({as_text(condition, names)}, {own}, {text})"
        return str(text)
    parts = [as_text(argument, names) for argument in expression.args]
    if kind == "Pow" and parts[1] == "(-1)":
        return f"(1/{parts[0]})"
    if sign := _JOINED.get(kind) or getattr(expression, "rel_op", None):
        return f"({f' {sign} '.join(parts)})"
    if kind == "Not":
        return f"(not {parts[0]})"
    if kind == "log" and len(parts) == 2:
        return f"(log({parts[0]})/log({parts[1]}))"
    if kind in _RECIPROCALS:
        return f"(1/{_RECIPROCALS[kind]}({parts[0]}))"
    if kind[0] == "a" and kind[1:] in _RECIPROCALS:
        return f"a{_RECIPROCALS[kind[1:]]}(1/{parts[0]})"
    if (function := _RENAMED.get(kind, "ifelse" if kind == "ITE" else kind)) in FUNCTIONS:
        return f"{function}({', '.join(parts)})"
    raise InputError(f"has {expression} in a formula, which is not supported.")


def with_observables(noise: Any, formulas: Mapping[str, Any]) -> Any:
    """A noise formula may name an observable, to mean its formula."""
    named = {
        symbol: formulas[symbol.name] for symbol in noise.free_symbols if symbol.name in formulas
    }
    return noise.xreplace(named)
