"""The errors that users see. Each names the place, the cause and the remedy."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType


class AbcdistError(Exception):
    """A run could not go on: a full disk, a lost scheduler, a damaged archive. Exit status 1."""


class InputError(AbcdistError, ValueError):
    """The user's problem, settings or arguments are wrong. Exit status 2.

    With a ``place``, the message continues it as a sentence:
    ``InputError("uses 'gama', which is not a state.", place="ode.I")``.
    Callers further out add their part of the place with `within`.
    """

    def __init__(self, message: str, place: str = "", file: str = "") -> None:
        super().__init__(message)
        self.message, self.place, self.file = message, place, file

    def __str__(self) -> str:
        sentence = f"{self.place} {self.message}" if self.place else self.message
        return f"{self.file}: {sentence}" if self.file else sentence


class SimulatorError(AbcdistError):
    """The user's simulator or distance raised, crashed or returned something unusable."""

    def __init__(self, message: str, remedy: str = "") -> None:
        super().__init__(message)
        self.message, self.remedy = message, remedy

    def __str__(self) -> str:
        return f"{self.message}\n{self.remedy}" if self.remedy else self.message


@contextmanager
def within(place: str = "", *, file: str = "") -> Iterator[None]:
    """Put ``place`` before that of an `InputError` from the block, unless it names its own file."""
    try:
        yield
    except InputError as error:
        if not error.file:
            error.place = ".".join(part for part in (place, error.place) if part)
            error.file = file
        raise


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(str(word).casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    if not choices:
        return "There are none."
    more = ", ..." if len(choices) > 20 else "."
    return "Choose from " + ", ".join(map(repr, choices[:20])) + more


def optional(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import a module that an extra provides, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise AbcdistError(
            f"{purpose} needs {module}, which could not be imported ({error}). Install abcdist "
            f"with its {extra!r} extra: pip install '.[{extra}]' in a checkout."
        ) from error
