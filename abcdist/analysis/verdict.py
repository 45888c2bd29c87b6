"""Whether a run has earned its answer, in one sentence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from abcdist.analysis.checks import Concern, concerns
from abcdist.analysis.samples import chose_tolerance, target_of
from abcdist.analysis.text import listed
from abcdist.archive.record import Record

# These describe a posterior that was computed correctly. Any other kind casts doubt on it.
_ABOUT_THE_PRIOR = ("prior_bound", "prior_cut", "prior_tail", "uninformed")


def verdict_on(record: Record, found: Sequence[Concern]) -> dict[str, Any]:
    doubts = list(dict.fromkeys(one.kind for one in found if one.kind not in _ABOUT_THE_PRIOR))
    if record.status.state != "finished" or not record.populations:
        remedy = "Wait for it." if record.status.state == "running" else "Resume it."
        if record.status.state == "stopped":
            remedy = "Resume it with a higher limit."
        return {"earned": False, "message": f"Not earned: the run has not finished. {remedy}"}
    if doubts:
        checks = f"{listed([repr(kind) for kind in doubts])} check{'s' * (len(doubts) > 1)}"
        message = f"Not earned: the run failed the {checks}. Do not rely on this answer yet."
        return {"earned": False, "message": message}
    message = "Earned: the run passed every check of its sampling and its fit."
    if not (target_of(record).exact or chose_tolerance(record)):
        message += " The answer is that at the tolerance asked for, which a lower one may change."
    if found:
        message += " The priors shape it, as the warnings say."
    return {"earned": True, "message": message}


def stored_verdict(record: Record) -> dict[str, Any]:
    """With its warnings, for those who open the archive without abcdist."""
    found = concerns(record)
    return {**verdict_on(record, found), "warnings": [asdict(concern) for concern in found]}
