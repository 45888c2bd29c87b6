"""Text to trees, by precedence climbing over a fixed grammar. Nothing is ever run as code.

From loosest to tightest: ``or``; ``and``; ``not``; comparisons, which chain; ``+ -``; ``* /``;
a sign; ``^`` or ``**``, which groups to the right. A word before a bracket is a function, and any
other word a `Name`: what it means, even if it is ``t`` or ``pi``, is for the model to say.

Messages continue a place, as in "ode.x has a '(' that is never closed, at character 3 of ...".
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from abcdist.errors import InputError, suggest
from abcdist.models.language.expressions.algebra import substitute
from abcdist.models.language.expressions.functions import FUNCTIONS
from abcdist.models.language.expressions.tree import Call, Expression, Name, Number, names

MAX_LENGTH = 100_000
MAX_NESTING = 100  # the parser recurses, and must stay within Python's limit

NAMED_NUMBERS: Mapping[str, Expression] = {"pi": Number(math.pi), "inf": Number(math.inf)}
NAME = r"[^\W\d]\w*(?:\.[^\W\d]\w*)*"
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_KEYWORDS = {"and", "or", "not"}
_TOKEN = re.compile(
    rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>=])|(?P<other>\S)"
)

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
_INFIX = {
    "or": (_OR, "or"),
    "and": (_AND, "and"),
    **{sign: (_COMPARISON, operator) for sign, operator in _COMPARISONS.items()},
    "+": (_SUM, "add"),
    "-": (_SUM, "sub"),
    "*": (_PRODUCT, "mul"),
    "/": (_PRODUCT, "div"),
    "^": (_POWER, "pow"),
    "**": (_POWER, "pow"),
}

_REMEDIES = {
    "=": "Give only the right-hand side of an equation; to compare, write ==.",
    ",": "The decimal mark is a point.",
    ")": "Look for a missing value or a stray bracket.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(x).",
    "!": "Write 'not', or factorial(n).",
    "%": "Write mod(a, b).",
    **dict.fromkeys("[]{}", "Use round brackets."),
    **dict.fromkeys("−–—", "Write a plain hyphen for minus."),
    **dict.fromkeys("×·⋅∗", "Write * to multiply."),
    **dict.fromkeys(["if", "?"], "Write ifelse(condition, a, b)."),
}


def parse(text: str) -> Expression:
    """The tree of a formula, just as it is written."""
    parser = _Parser(text)
    tree = parser.expression()
    parser.finish()
    return tree


def parse_call(text: str) -> tuple[str, tuple[Expression, ...], dict[str, Expression]]:
    """The name, positional arguments and keyword arguments of ``name(a, b, key=c)``."""
    parser = _Parser(text)
    if called_name(text) is None:
        raise InputError(f"is {quote(text)}, but should have the form name(a, b).")
    name = parser.take()
    positional, keywords = parser.arguments()
    if parser.next.kind != "end":
        raise parser.error(f"goes on after {name.text}(...)", parser.next, "Nothing may follow it.")
    return name.text, positional, keywords


def in_order(
    expected: Sequence[str], positional: tuple[Expression, ...], keywords: dict[str, Expression]
) -> tuple[Expression, ...] | None:
    """A call's arguments, if each of those expected is given once."""
    named = expected[len(positional) :]
    if len(positional) > len(expected) or set(keywords) != set(named):
        return None
    return (*positional, *(keywords[key] for key in named))


def called_name(text: str) -> str | None:
    """The name of the function that ``text`` begins by calling, if it does."""
    found = re.match(rf"\s*({NAME})\s*\(", text)
    return found[1] if found else None


def constant_value(tree: Expression) -> float:
    """The value of a tree of numbers, ``pi`` and ``inf``. It may be infinite, but is never NaN."""
    for name in names(tree):
        if name not in NAMED_NUMBERS:
            raise InputError(f"uses {quote(name)} where only numbers can stand.")
    folded = substitute(tree, NAMED_NUMBERS)
    if not isinstance(folded, Number) or math.isnan(folded.value):
        raise InputError("has a value that is undefined, as 0/0 and log(-1) are.")
    return folded.value


def is_name(text: object) -> bool:
    """Whether a formula could refer to ``text``."""
    return isinstance(text, str) and text not in _KEYWORDS and bool(re.fullmatch(NAME, text))


def quote(text: str, around: int = 0) -> str:
    """Enough of a user's text to recognise it by."""
    first = max(0, min(around - 40, len(text) - 60))
    before, after = "..." * (first > 0), "..." * (first + 60 < len(text))
    return repr(before + text[first : first + 60] + after)


def check_length(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise InputError(f"has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


class _Parser:
    def __init__(self, text: str) -> None:
        if not isinstance(text, str):
            raise InputError(f"should be text, not {type(text).__name__}.")
        check_length(text)
        if not text.strip():
            raise InputError("is empty; it needs a number or a formula.")
        self.text, self.depth = text, 0
        found = _TOKEN.finditer(text)
        tokens = [_Token(str(token.lastgroup), token[0], token.start()) for token in found]
        self.unread = [_Token("end", "", len(text)), *reversed(tokens)]

    @property
    def next(self) -> _Token:
        return self.unread[-1]

    def take(self) -> _Token:
        return self.unread.pop()

    def expression(self, loosest: int = _OR) -> Expression:
        """Read on for as long as the operators bind at least as tightly as ``loosest``."""
        if self.depth > MAX_NESTING:
            raise self.error(f"is nested past the limit of {MAX_NESTING} levels", self.next)
        self.depth += 1
        tree, last_compared = self.operand(), None
        while self.next.text in _INFIX and _INFIX[self.next.text][0] >= loosest:
            level, operator = _INFIX[self.take().text]
            right = self.expression(_SIGN if level == _POWER else level + 1)
            if level == _COMPARISON and last_compared is not None:
                tree = Call("and", (tree, Call(operator, (last_compared, right))))
            else:
                tree = Call(operator, (tree, right))
            last_compared = right if level == _COMPARISON else None
        self.depth -= 1
        return tree

    def operand(self) -> Expression:
        token = self.take()
        if token.kind == "number":
            if math.isinf(value := float(token.text)):
                raise self.error("has a number too large to hold", token, "The limit is 1e308.")
            return Number(value)
        if is_name(token.text):
            return self.function(token) if self.next.text == "(" else Name(token.text)
        if token.text == "(":
            tree = self.expression()
            self.close(token)
            return tree
        if token.text == "+":
            return self.expression(_SIGN)
        if token.text == "-":
            return Call("neg", (self.expression(_SIGN),))
        if token.text == "not":
            return Call("not", (self.expression(_NOT),))
        if token.kind == "end":
            raise self.error("ends where a value should follow", token)
        raise self.unexpected(token, "A number, a name or '(' should stand there.")

    def function(self, name: _Token) -> Expression:
        function = FUNCTIONS.get(name.text)
        if function is None:
            raise self.error(
                f"calls {quote(name.text)}, which is not a function", name, _instead_of(name.text)
            )
        arguments, keywords = self.arguments()
        if keywords:
            raise self.error(f"names an argument of {name.text}", name, "To compare, write ==.")
        surplus = len(arguments) - function.arguments
        if surplus < 0 or (surplus > function.optional and not function.takes_more):
            most = f" or {function.arguments + function.optional}" * bool(function.optional)
            takes = f"It takes {function.arguments}{most}{' or more' * function.takes_more}."
            given = f"{len(arguments)} argument{'s' * (len(arguments) != 1)}"
            raise self.error(f"gives {name.text} {given}", name, takes)
        if function.first_is_name and not isinstance(arguments[0], Name):
            remedy = "Its first argument should be the name of a state."
            raise self.error(f"applies {name.text} to a formula", name, remedy)
        return function.build(*arguments)

    def arguments(self) -> tuple[tuple[Expression, ...], dict[str, Expression]]:
        opening = self.take()
        positional: list[Expression] = []
        keywords: dict[str, Expression] = {}
        while self.next.text not in (")", ""):
            if self.next.kind == "name" and self.unread[-2].text == "=":
                key, _ = self.take(), self.take()
                if key.text in keywords:
                    raise self.error(f"gives {quote(key.text)} twice", key)
                keywords[key.text] = self.expression()
            elif keywords:
                raise self.error("has an unnamed argument after a named one", self.next)
            else:
                positional.append(self.expression())
            if self.next.text != ",":
                break
            self.take()
        self.close(opening)
        return tuple(positional), keywords

    def close(self, opening: _Token) -> None:
        if self.next.kind == "end":
            raise self.error("has a '(' that is never closed", opening)
        if self.next.text != ")":
            raise self.unexpected(self.next)
        self.take()

    def finish(self) -> None:
        if self.next.kind != "end":
            raise self.unexpected(self.next)

    def unexpected(
        self, token: _Token, remedy: str = "An operator, such as *, should come before it."
    ) -> InputError:
        if token.kind == "other":
            remedy = "A formula has numbers, names, functions, brackets, comparisons and + - * / ^."
        remedy = _REMEDIES.get(token.text, remedy)
        return self.error(f"has an unexpected {quote(token.text)}", token, remedy)

    def error(self, fault: str, token: _Token, remedy: str = "") -> InputError:
        where = f"at character {token.position + 1} of {quote(self.text, token.position)}"
        return InputError(f"{fault}, {where}. {remedy}".rstrip())


def _instead_of(name: str) -> str:
    nearest = suggest(name[:60], FUNCTIONS)
    return nearest if nearest.startswith("Did") else "To multiply, write * before the bracket."
