"""Point code at the files that travelled with it, where its own folder does not hold them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from abcdist.models.external.unpacked import holds, unpacked


@dataclass(frozen=True)
class Relocation:
    old: Path
    new: Path

    @classmethod
    def needed(cls, folder: str, files: Mapping[str, bytes]) -> Relocation | None:
        if not (files and folder) or holds(Path(folder), files):
            return None
        return cls(Path(folder), unpacked(files))

    def of_module(self, path: str) -> str:
        """Its ``__file__``, from which it finds the files beside it."""
        inside = Path(path).is_relative_to(self.old)
        return str(self.new / Path(path).relative_to(self.old)) if inside else path

    def rewrite(self, variables: dict[str, Any]) -> None:
        """Change a module's paths, such as ``HERE = Path(__file__).parent``."""
        for name, value in variables.items():
            if isinstance(value, str | Path) and os.fspath(value).startswith(str(self.old)):
                moved = self.of_module(os.fspath(value))
                if name == "__file__" or os.path.exists(moved):
                    variables[name] = Path(moved) if isinstance(value, Path) else moved
