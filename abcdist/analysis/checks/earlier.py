"""Whether an earlier run's posterior can bear the use that is made of it as a prior."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator

import numpy as np

from abcdist.analysis.samples import Sample
from abcdist.analysis.text import listed
from abcdist.archive.record import Record
from abcdist.problem.joint.stated import names_in

_BEYOND = 0.5  # of the posterior, lying further out than 99% of the earlier run's particles


def data_digest(record: Record) -> str:
    return hashlib.sha256(np.sort(record.definition.data.values).tobytes()).hexdigest()


def check(record: Record, sample: Sample) -> Iterator[tuple[str, str]]:
    for key, stated in record.definition.models[sample.model]["priors"].items():
        if not (isinstance(stated, dict) and "posterior" in stated):
            continue
        from abcdist.stats.distributions.fitted import FittedDensity  # which imports scipy

        names = names_in(key, stated)
        start = f"the prior of {listed(names)} comes from an earlier run"
        if not stated["earned"]:
            yield "earlier_run", f"{start} that had not earned its answer. Mend that run first."
        # A count or two may be the same by chance.
        data = record.definition.data.values
        if data_digest(record) in stated["data"] and (len(data) > 3 or np.any(data % 1)):
            yield (
                "earlier_run",
                f"{start} on these very data, so they count twice and the intervals are too "
                "narrow. Use that run's own priors.",
            )
        values = sample.values[:, [sample.names.index(name) for name in names]]
        beyond = FittedDensity.stored_in(stated).log_height(values.T) < stated["log_height_at_edge"]
        if (share := sample.weights[beyond].sum()) > _BEYOND:
            yield (
                "earlier_run",
                f"{start}, and {share:.0%} of this posterior lies where that run had almost no "
                "particles, so the prior there is an extrapolation. The two data sets may "
                "disagree. Fit them together.",
            )
