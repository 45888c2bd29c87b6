"""An earlier run's posterior as a prior: ``posterior("earlier.zarr")``.

It is read and fitted once, when the model is stated. What is stored is the fitted density, so the
earlier run is not needed again.
"""

from __future__ import annotations

import importlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from abcdist.errors import InputError
from abcdist.models.files import locate
from abcdist.models.language.expressions.parser import called_name, quote

_TEXT = r"""(?:"([^"]*)"|'([^']*)')"""
_CALL = re.compile(rf"\s*posterior\s*\(\s*{_TEXT}\s*(?:,\s*(?:model\s*=\s*)?{_TEXT}\s*)?\)\s*")


def described(given: object, names: Sequence[str], folder: Path) -> Mapping[str, Any] | None:
    """The stored form, if this is such text, a `Result` or that form. Paths start at ``folder``."""
    if isinstance(given, Mapping):
        return given if "posterior" in given else None
    if isinstance(given, str) and called_name(given) == "posterior":
        if not (call := _CALL.fullmatch(given)):
            raise InputError(
                f'is {quote(given)}, but should be posterior("run.zarr") or '
                'posterior("run.zarr", model="name"), with the quotes.'
            )
        path, model = call[1] or call[2] or "", call[3] or call[4]
        place = path if "://" in path or not path else locate(folder, path)
        return {"posterior": given.strip(), **_fitter().of_archive(place, model, names)}
    if hasattr(given, "_record"):
        return {"posterior": "an earlier result", **_fitter().of_record(given._record, None, names)}
    return None


def _fitter() -> Any:
    """Archives and their analysis are built on problems, so this one reference goes by name."""
    return importlib.import_module("abcdist.analysis.draws.as_prior")
