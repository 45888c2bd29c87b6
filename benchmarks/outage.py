"""A run whose S3 server is away for two minutes, beside one that keeps no archive."""

import os
import tempfile
from pathlib import Path
from unittest import mock

from benchmarks.figures import Figure, show
from tests.archive import storage
from tests.archive.samples import bits

SECONDS = 120


def measure() -> list[Figure]:
    with (
        tempfile.TemporaryDirectory() as folder,
        storage.served(Path(folder)) as proxy,
        mock.patch.dict(os.environ, proxy.environment(), clear=True),
    ):
        location = f"s3://{storage.BUCKET}/run.zarr"
        through, alone = storage.run_through_outage(proxy, location, "hang up", SECONDS)
    pairs = zip(through.populations, alone.populations, strict=True)
    return [
        Figure(
            f"S3 away for {SECONDS} s: populations with other bits",
            sum(bits(ours) != bits(theirs) for ours, theirs in pairs),
            at_most=0,
            detail=f"of {len(alone.populations)}, on {storage.SERVER}",
        )
    ]


if __name__ == "__main__":
    show(measure())
