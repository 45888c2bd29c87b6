"""Send a problem, or an archive to resume, to a scheduler."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from abcdist.archive import reader, transfer
from abcdist.archive.store import Location
from abcdist.archive.writer import Writer
from abcdist.errors import InputError
from abcdist.models.external.usercode import pack
from abcdist.problem.file import with_functions_loaded
from abcdist.problem.problem import Problem
from abcdist.runtime.edits import warn_of_edits
from abcdist.runtime.jobs import places
from abcdist.runtime.jobs.handle import TRANSFER_SECONDS, Job, error_from, request
from abcdist.runtime.link import Link
from abcdist.runtime.runs import define


def submit(
    source: Problem | Location,
    /,
    scheduler: Any = None,
    *,
    client: Any = None,
    archive: Location | None = None,
    problem: Problem | None = None,
    **settings: Any,
) -> Job:
    """Start a run that goes on at a dask scheduler, whatever becomes of this process.

    ``source`` is a `Problem`, or an archive to resume. ``scheduler`` is an address or a
    ``distributed.Client``. ``client`` is another name for it, the one that `run` uses.
    ``archive`` is where the scheduler's machine keeps the run: a path or an ``s3://`` URL, by
    default in its jobs folder. ``settings`` are as for `run`, and ``problem`` as for `resume`.

    This returns when sampling has begun, so a job that cannot start raises its error here.
    """
    link = _link_to(scheduler, client)
    if isinstance(source, str | os.PathLike):
        order = _to_resume(source, archive, link)
        if problem is None and os.path.isdir(source):
            warn_of_edits(reader.read(source).definition)
        changes = with_functions_loaded(settings, Path()), problem
        order["changes"] = pack(changes) if settings or problem is not None else None
    elif problem is not None:
        raise InputError("is for repairing the model of an archive that is resumed.", "problem")
    else:
        order = _to_start(source, settings, archive, link)
    reply = request(link, "submit", TRANSFER_SECONDS, **order)
    if reply["refusal"]:
        raise error_from(reply["refusal"])
    return Job(reply["id"], link)


def _link_to(scheduler: Any, client: Any) -> Link:
    if (scheduler is None) == (client is None):
        raise InputError("Give one scheduler: its address, or a distributed.Client.")
    link = Link.to(client if scheduler is None else scheduler)
    if link.address.startswith("inproc://"):
        raise InputError(
            "A job's coordinator is a process of its own, and cannot reach an inproc:// "
            "scheduler. Start the cluster with protocol='tcp', or use run(client=...)."
        )
    return link


def _to_start(
    problem: Problem, changes: Mapping[str, Any], archive: Location | None, link: Link
) -> dict[str, Any]:
    definition = define(problem, changes)
    with tempfile.TemporaryDirectory() as folder:
        Writer.create(Path(folder, "run.zarr"), definition).close()
        files = transfer.pack(Path(folder, "run.zarr"))
    name = Path(definition.origin).stem or ", ".join(definition.models)
    return {"name": name, "place": _place(archive, link), "files": files, "changes": None}


def _to_resume(source: Location, archive: Location | None, link: Link) -> dict[str, Any]:
    """In place if the scheduler can see it, or else from a copy."""
    name = Path(source).stem
    if not places.is_url(source) and os.path.isfile(source):
        raise InputError("is a file, not an archive. Submit Problem.from_file(path).", str(source))
    if archive is None or places.absolute(archive) == places.absolute(source):
        place = _place(source, link)
        if place and (place["shared"] or not os.path.isdir(source)):
            return {"name": name, "place": place, "files": None}
    return {"name": name, "place": _place(archive, link), "files": transfer.pack(source)}


def _place(archive: Location | None, link: Link) -> dict[str, Any] | None:
    if archive is None:
        return None
    return places.as_seen_here(archive, lambda mark: request(link, "sees", landmark=mark))
