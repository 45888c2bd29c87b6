"""Say so when a run resumes from its stored problem, and the user's files have since changed."""

from __future__ import annotations

import contextlib
import logging
import threading
from collections.abc import Iterator
from pathlib import Path

from abcdist.analysis.text import listed
from abcdist.errors import AbcdistError
from abcdist.models.external.usercode import edited_files
from abcdist.problem.definition import Definition, canonical_form, definition_of
from abcdist.problem.problem import read_problem
from abcdist.problem.settings import checked
from abcdist.problem.summary import summarised

log = logging.getLogger("abcdist")

_NEW_RUN = "Other data, priors or models need a new run: --problem only repairs simulators."


def warn_of_edits(stored: Definition) -> None:
    origin = stored.origin if stored.origin and Path(stored.origin).is_file() else ""
    repair = f"To go on with the edited model, resume with --problem {origin or 'FILE'}."
    # Code is compared as text first, since reading the problem would run whatever it now holds.
    if files := sorted({f for code in stored.attachments.values() for f in edited_files(code)}):
        differences = [(listed(files), repair)]
    else:
        differences = list(_differences(stored, repair)) if origin else []
    for what, remedy in differences:
        log.warning(
            "Using the problem as it is stored in the archive, which now differs from %s. %s",
            *(what, remedy),
        )


def _differences(stored: Definition, repair: str) -> Iterator[tuple[str, str]]:
    try:
        with _quietly():
            problem = read_problem(stored.origin, stored.assignments)
            # A summary that was given apart from the file leaves nothing to compare the data to.
            summary = checked({"summary": problem._settings.get("summary")}).summary
            summarises = any("summary" in keys for keys in stored.models.values())
            problem = summarised(problem, summary if summarises else None)
            fresh = definition_of(problem, checked({}), with_code=True)
    except AbcdistError as error:
        yield f"{stored.origin}, which cannot be read ({str(error).splitlines()[0]})", repair
        return
    if (summary or not summarises) and not stored.data.same_as(fresh.data):
        yield f"the data that {stored.origin} gives", _NEW_RUN
    if list(fresh.models) != list(stored.models):
        yield f"the models that {stored.origin} lists", _NEW_RUN
        return
    for name, keys in fresh.models.items():
        old, new = canonical_form(stored.models[name]), canonical_form(keys)
        if changed := [k for k in old | new if old.get(k) != new.get(k) and k != "summary"]:
            fixed = {"priors", "probability", "constraints"} & set(changed)
            what = f"{listed([f'models.{name}.{key}' for key in changed])} in {stored.origin}"
            yield what, _NEW_RUN if fixed else repair


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Notes on the problem were given when the run began."""
    reader = threading.get_ident()

    def from_others(record: logging.LogRecord) -> bool:
        return record.thread != reader

    log.addFilter(from_others)
    try:
        yield
    finally:
        log.removeFilter(from_others)
