"""Whether SMC with moves has earned its answer: its islands, its last two passes and its search."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from abcdist.analysis.checks.sampling import CONTENDER
from abcdist.analysis.samples import samples_of
from abcdist.analysis.text import counted
from abcdist.archive.record import Record
from abcdist.inference.samplers.moves.populations import stored_with

_EVIDENCE_ERROR, _MASS_ERROR = 0.25, 0.04  # standard errors that could change a conclusion
_FEW_STARTS = 4
_MANY_STARTS = 64  # if only one of these reached the best optimum, the density is rugged
_SIMPLER = "narrow the priors, or fix parameters that the data do not determine"


def check(record: Record) -> Iterator[tuple[str, str, str]]:
    """Each concern's kind, message and model."""
    passes = [each for each in record.populations if "passes" in each.extras]
    if record.status.state != "finished" or not passes:
        return
    remedy = f"Compare with another seed, and {_SIMPLER}."
    if "max_simulations" in record.definition.settings:
        remedy = "Run again with a higher max_simulations, or with none."
    samples = samples_of(record, passes[-1])
    for index, sample in enumerate(samples):
        facts = stored_with(passes[-1], index)
        prefix = f"In model {sample.model}: " if len(samples) > 1 else ""
        if "budget" in facts and "max_simulations" not in record.definition.settings:
            remedy = (
                f"As a large study, it was planned for {facts['budget']:,.0f} simulations. Run "
                "again with a max_simulations of several times that."
            )
        # A model that the search has failed may only seem improbable, so all are checked for that.
        found = [*_search(facts), *(_passes(facts) if sample.probability >= CONTENDER else ())]
        for kind, message in found:
            yield kind, f"{prefix}{message} {remedy}", sample.model


def _passes(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "mass_change" not in facts:
        return
    if facts["precise"] and not facts["settled"]:
        yield (
            "unsettled",
            "The sampler has not settled. Its last pass changed the log evidence by "
            f"{facts['evidence_change']:+.2f}, and moved up to {facts['mass_change']:.0%} of a "
            "parameter's posterior.",
        )
    elif (
        not facts["precise"]
        or facts["error"] > _EVIDENCE_ERROR
        or facts["mass_error"] > _MASS_ERROR
    ):
        yield (
            "islands",
            "Independent replicates of the sampler weigh parts of the posterior differently. Their "
            f"shares are uncertain by {facts['mass_error']:.0%}, and the log evidence by "
            f"{facts['error']:.2f}.",
        )


def _search(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "starts" not in facts:
        return
    starts, missed = facts["starts"], "so the posterior may lack a mode."
    if facts["left_out"]:
        yield "search", f"Optimisation found more peaks than could be explored, {missed}"
    elif starts < _FEW_STARTS:
        yield "search", f"The search for modes had {counted(starts, 'start')}, {missed}"
    elif facts["hits"] < 2 and (facts["added"] or starts >= _MANY_STARTS):
        yield "search", f"No two of {starts:,} optimisations reached the best fit, {missed}"
