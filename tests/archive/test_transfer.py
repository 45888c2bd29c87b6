"""An archive travels as pairs, and what arrives is checked before it touches the disk."""

import pytest

from abcdist.archive.reader import read
from abcdist.archive.store import ArchiveBusy
from abcdist.archive.transfer import pack, read_packed, unpack
from abcdist.archive.writer import Writer
from abcdist.errors import InputError
from tests.archive import processes, samples
from tests.archive.samples import bits


def test_a_copy_has_the_same_record_and_the_same_files(tmp_path):
    record = samples.finished_run(tmp_path / "here")
    pairs = pack(tmp_path / "here")
    unpack(reversed(pairs), tmp_path / "there")
    assert bits(read(tmp_path / "there")) == bits(read_packed(pairs)) == bits(record)
    assert samples.contents(tmp_path / "there") == samples.contents(tmp_path / "here")


def test_a_copy_of_a_live_run_can_be_resumed_from_its_checkpoint(tmp_path):
    with Writer.create(tmp_path / "here", samples.definition()) as writer:
        writer.commit(samples.population(1))
        writer.save_checkpoint(samples.checkpoint(2))
        writer.flush()
        pairs = pack(tmp_path / "here")
    assert read_packed(pairs).status.state == "running"
    assert read_packed(pack(tmp_path / "here")).status.state == "interrupted"
    unpack(pairs, tmp_path / "there")
    with Writer.open(tmp_path / "there") as writer:
        assert writer.record.status.state == "interrupted"
        assert bits(writer.checkpoint) == bits(samples.checkpoint(2))


def test_an_update_brings_home_what_was_done_elsewhere(tmp_path):
    here, there = tmp_path / "here", tmp_path / "there"
    samples.finished_run(here, populations=1)
    unpack(pack(here), there, update=True)
    with Writer.open(there) as writer:
        writer.revise(samples.definition(first_population=2))
        writer.commit(samples.population(2))
        writer.save_predictive(samples.predictive(2))
        writer.set_status(samples.FINISHED)
    with pytest.raises(InputError, match="never overwritten"):
        unpack(pack(there), here)
    with Writer.open(here), pytest.raises(ArchiveBusy):
        unpack(pack(there), here, update=True)
    unpack(pack(there), here, update=True)
    assert bits(read(here)) == bits(writer.record)


def test_an_update_never_replaces_or_drops_a_population(tmp_path):
    here, there = tmp_path / "here", tmp_path / "there"
    samples.finished_run(here, populations=1)
    unpack(older := pack(here), there)
    processes.advance(here)
    with Writer.open(there) as writer:
        writer.commit(samples.population(2, particles=8))
    before = read(here)
    for pairs in (older, pack(there)):
        with pytest.raises(InputError, match="populations/2 differs"):
            unpack(pairs, here, update=True)
    assert bits(read(here)) == bits(before)


def test_only_what_verifies_is_laid_down(tmp_path, caplog):
    samples.finished_run(tmp_path / "here")
    pairs = dict(pack(tmp_path / "here"))
    pairs["populations/3/distances/c.0"] = b"garbled"
    pairs["../stray"] = pairs[str(tmp_path / "stray")] = pairs["populations/1/stray"] = b""
    unpack(pairs.items(), tmp_path / "there")
    assert "population 3 is damaged" in caplog.text
    record = read(tmp_path / "there")
    assert (len(record.populations), record.status.state) == (2, "interrupted")
    assert not list(tmp_path.rglob("stray"))


def test_pairs_that_are_no_archive_make_nothing(tmp_path):
    with pytest.raises(InputError, match="not an abcdist archive"):
        unpack([("hello", b"")], tmp_path / "there")
    assert not list(tmp_path.iterdir())
