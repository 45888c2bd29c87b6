"""Let a user's code pickle its own functions, as `multiprocessing` does.

Python pickles a function as the name of its module, which the other process must then have. A
forked process has what is in ``sys.modules``, and a spawned one imports from ``sys.path``.
"""

from __future__ import annotations

import contextlib
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from types import ModuleType
from typing import Any

from abcdist.models.external.unpacked import unpacked
from abcdist.models.external.usercode.library import Library
from abcdist.models.external.usercode.sources import Source

_STARTS_PROCESSES = re.compile(r"multiprocess|concurrent|joblib|loky|pathos")


def publish(libraries: Sequence[Library]) -> None:
    """Put unpickled code under its own names. Only for a process that runs no other user's."""
    shells = {name: shell for library in libraries for name, shell in library.shells.items()}
    for library in libraries:
        offer_to_spawned(library)
        for value in library.unpickled:
            name = str(value.__module__)
            if name not in shells and (name not in sys.modules or name == "__main__"):
                shells[name] = library.shell(name)
            if name in shells and value.__qualname__.isidentifier():
                vars(shells[name]).setdefault(value.__qualname__, value)
    for shell in shells.values():
        _enter(shell)


def _enter(module: ModuleType) -> None:
    sys.modules[module.__name__] = module
    root = module.__name__.partition(".")[0]
    sys.modules.setdefault(root, ModuleType(root))


def offer_to_spawned(library: Library) -> None:
    """Put a module on the path whose import loads this library from its source."""
    if any(_STARTS_PROCESSES.search(source.text) for source in library.sources.values()):
        sources = {name: asdict(source) for name, source in library.sources.items()}
        text = f"import {__name__} as importable\nimportable.load({sources!r}, {library.folders!r})"
        folder = str(unpacked({f"_abcdist_{library.key}.py": text.encode()}))
        if folder not in sys.path:
            sys.path.append(folder)


def load(sources: dict[str, dict[str, Any]], folders: Iterable[str]) -> None:
    library = Library({name: Source(**fields) for name, fields in sources.items()}, list(folders))
    for name in sources:
        with contextlib.suppress(Exception):  # it may be one that the code never imports
            library.load(name)
