"""What may change when a run is resumed, and the record of what did.

Earlier populations only shape later proposals. So the schedule, the limits and even the simulator
may change, and the next population is still right. The data, priors and kind of distance may not:
the archive would then mix answers to different questions.
"""

from __future__ import annotations

import itertools
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from abcdist.archive.record import Record
from abcdist.errors import AbcdistError, InputError
from abcdist.inference.variants import settings_from
from abcdist.problem.definition import Definition, canonical_form, definition_of, problem_of
from abcdist.problem.file import with_functions_loaded
from abcdist.problem.joint.stated import stored_prior
from abcdist.problem.problem import Problem, read_problem
from abcdist.problem.settings import Settings, checked, overridden
from abcdist.problem.summary import summarised, summary_in
from abcdist.runtime.edits import warn_of_edits

log = logging.getLogger("abcdist")

_FIXED_SETTINGS = ("seed", "method")
_FIXED_MODEL_KEYS = ("priors", "constraints", "probability")
_NEW_RUN = "Start a new run for that."


def revised(
    record: Record, changes: Mapping[str, Any], replacement: Problem | None, *, isolate: bool
) -> tuple[Problem, Settings]:
    stored, changes = record.definition, with_functions_loaded(changes, Path())
    if "summary" in changes and replacement is None:
        raise InputError(
            "is stored with the run's models. To repair it, give the problem again too. "
            "For other summaries, start a new run.",
            "inference.summary",
        )
    if replacement and stored.assignments and os.path.abspath(replacement._file) == stored.origin:
        replacement = read_problem(stored.origin, stored.assignments)
    replacement = replacement or _repaired_on_disk(record)
    if replacement is None:
        if record.status.simulations_run:  # a job begins by resuming what was just submitted
            warn_of_edits(stored)
        problem, settings = problem_of(stored)
        keys = settings.describe()
    else:
        summary = checked({"summary": changes.get("summary")}).summary
        problem, keys = _summarised_like(stored, replacement, summary), dict(stored.settings)
        if isinstance(keys["distance"], Mapping):  # the user's own, which may be what was repaired
            own = changes.get("distance") or _own_distance(replacement)
            keys["distance"] = own or problem_of(stored)[1].distance
    settings = settings_from(overridden(keys, changes), problem, isolate=isolate)
    for key in _FIXED_SETTINGS:
        if getattr(settings, key) != stored.settings[key]:
            raise InputError(f"cannot change in a resumed run. {_NEW_RUN}", f"inference.{key}")
    both_own = callable(settings.distance) and isinstance(stored.settings["distance"], Mapping)
    if settings.distance != stored.settings["distance"] and not both_own:
        raise InputError(f"cannot change in a resumed run. {_NEW_RUN}", "inference.distance")
    if (
        settings.choice
        and (was := stored.settings["choice"])["distance"] != settings.choice["distance"]
    ):
        raise InputError(
            f"is 'auto', and {was['reason']}. With these models it would choose otherwise. "
            + _NEW_RUN,
            "inference.distance",
        )
    return problem, settings


def _summarised_like(stored: Definition, problem: Problem, summary: Any = None) -> Problem:
    """Through the summary that is given, or else its file's, or else the run's."""
    summary = summary or checked({"summary": problem._settings.get("summary")}).summary
    if summary is None and any("summary" in keys for keys in stored.models.values()):
        summary = summary_in(problem_of(stored)[0])
    return summarised(problem, summary)


def with_history(
    record: Record, fresh: Definition, problem: Problem, *, new_distance: bool
) -> Definition:
    """The record's own definition if nothing differs, or else ``fresh`` with what does."""
    stored = record.definition
    _check_same_question(stored, fresh)
    if not problem._file and problem.measurements is stored.data and not new_distance:
        # Rebuilt from the archive, so its code is the stored code, however it pickles now.
        distance = stored.settings["distance"]
        settings = {**fresh.settings, "distance": distance}
        fresh = replace(
            fresh, models=stored.models, attachments=stored.attachments, settings=settings
        )
    changes = [f"the simulator of {name} changed" for name in _changed_models(stored, fresh)]
    before, after = canonical_form(stored.settings), canonical_form(fresh.settings)
    for key in dict.fromkeys([*before, *after]):
        if before.get(key) != after.get(key):
            old, new = before.get(key, "unset"), after.get(key, "unset")
            changes.append(
                "the distance function changed" if key == "distance" else f"{key}: {old} to {new}"
            )
    for name, version in fresh.versions.items():
        if (old := stored.versions.get(name)) != version:
            changes.append(f"{name}: {old} to {version}")
    if not changes:
        return stored
    return replace(
        fresh,
        origin=fresh.origin or stored.origin,
        assignments=fresh.assignments if fresh.origin else stored.assignments,
        first_population=len(record.populations) + 1,
        changes=tuple(changes),
    )


def first_valid_population(definitions: Sequence[Definition]) -> int:
    """The first that was made with the present simulators and distance."""
    for earlier, later in reversed(list(itertools.pairwise(definitions))):
        distances = [canonical_form(one.settings["distance"]) for one in (earlier, later)]
        if _changed_models(earlier, later) or distances[0] != distances[1]:
            return later.first_population
    return 1


def _changed_models(stored: Definition, fresh: Definition) -> list[str]:
    return [
        name
        for name, keys in fresh.models.items()
        if canonical_form(keys) != canonical_form(stored.models[name])
    ]


def _check_same_question(stored: Definition, fresh: Definition) -> None:
    if list(fresh.models) != list(stored.models):
        raise InputError(
            f"are {list(fresh.models)}, but the run has {list(stored.models)}. {_NEW_RUN}", "models"
        )
    for name, keys in fresh.models.items():
        for key in _FIXED_MODEL_KEYS:
            old, new = (canonical_form(one.get(key)) for one in (stored.models[name], keys))
            if old != new or (key == "priors" and list(old) != list(new)):
                raise InputError(f"must stay as in the run. {_NEW_RUN}", f"models.{name}.{key}")
        before = stored_prior(stored.models[name]).constants
        for key, value in stored_prior(keys).constants.items():
            if value != before.get(key):
                raise InputError(
                    f"is used by the prior, so it must stay as in the run. {_NEW_RUN}",
                    f"models.{name}.constants.{key}",
                )
    if not stored.data.same_as(fresh.data):
        raise InputError(f"must stay as in the run. {_NEW_RUN}", "data")


def _own_distance(problem: Problem) -> Any:
    """The function that the problem's file names as its distance, if it names one."""
    distance = problem._settings.get("distance")
    return distance if callable(distance) else None


def _repaired_on_disk(record: Record) -> Problem | None:
    """A run that failed would fail again at the same proposal. So if its problem file is still
    there and its code has since been edited, that is the repair."""
    stored = record.definition
    if record.status.state != "failed" or not stored.origin or not Path(stored.origin).is_file():
        return None
    has_code = any({"python", "command", "summary"} & set(keys) for keys in stored.models.values())
    if not has_code and "failed" not in record.status.reason:
        return None
    try:
        problem = _summarised_like(stored, read_problem(stored.origin, stored.assignments))
        own = _own_distance(problem) if isinstance(stored.settings["distance"], Mapping) else None
        fresh = definition_of(problem, checked({"distance": own}), with_code=True)
        _check_same_question(stored, fresh)
    except AbcdistError as error:
        log.warning("Using the stored model, as the problem file does not fit this run: %s", error)
        return None
    old, new = (canonical_form(one.settings["distance"]) for one in (stored, fresh))
    if (own is None or old == new) and not _changed_models(stored, fresh):
        return None
    log.info("Using the repaired model of %s.", stored.origin)
    return problem
