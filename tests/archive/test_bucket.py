"""Archives on S3, against a real server behind a proxy that can fail, both on loopback."""

import os
import random
import signal
import socket
import time
import uuid
from unittest import mock

import boto3
import pytest

import abcdist
from abcdist.archive import transfer
from abcdist.archive.bucket import Bucket
from abcdist.archive.reader import is_archive, read, read_status
from abcdist.archive.store import ArchiveBusy
from abcdist.archive.writer import Writer
from abcdist.errors import AbcdistError, InputError
from tests.archive import processes, samples, storage
from tests.archive.processes import started
from tests.archive.samples import bits
from tests.archive.storage import BUCKET
from tests.clusters import Cluster, coordinator_of, paced, until


@pytest.fixture(scope="module")
def proxy(tmp_path_factory):
    with storage.served(tmp_path_factory.mktemp("s3")) as proxy:
        # A live writer on a busy machine must renew in time.
        settings = {**proxy.environment(), "ABCDIST_LEASE_SECONDS": "4"}
        with mock.patch.dict(os.environ, settings, clear=True):
            yield proxy


@pytest.fixture(scope="module")
def s3(proxy):
    return boto3.session.Session().client("s3")


@pytest.fixture
def location(s3):
    return f"s3://{BUCKET}/{uuid.uuid4().hex}/run.zarr"


def key(location, path):
    return {"Bucket": BUCKET, "Key": f"{location.split('/', 3)[3]}/{path}"}


def test_a_run_is_stored_resumed_and_fetched_bit_for_bit(location, tmp_path, caplog):
    assert not is_archive(location)
    with Writer.create(location, samples.definition()) as writer:
        writer.save_checkpoint(samples.checkpoint(1))
        writer.flush()
        assert read_status(location).state == "running"
    with pytest.raises(InputError, match="never overwritten"):
        Writer.create(location, samples.definition())
    with Writer.open(location + "/") as writer:
        assert bits(writer.checkpoint) == bits(samples.checkpoint(1))
        writer.commit(samples.population(1))
        writer.set_status(samples.FINISHED)
    assert Bucket(location).children("checkpoints") == ["zarr.json"]
    transfer.unpack(transfer.pack(location), tmp_path)
    assert bits(read(tmp_path)) == bits(writer.record)
    assert not [entry for entry in caplog.records if entry.name == "abcdist"]


@pytest.mark.slow
def test_a_second_writer_is_refused_until_the_first_is_killed(location):
    with started(processes.hold, location) as (process, pipe):
        pipe.recv()
        with pytest.raises(ArchiveBusy, match=f"being written by process {process.pid} "):
            Writer.open(location)
    with Writer.open(location) as writer:
        assert writer.record.status.state == "interrupted"
        assert bits(writer.record.populations) == bits((samples.population(1),))


@pytest.mark.slow
def test_a_frozen_writer_that_lost_its_lease_changes_nothing_when_it_wakes(location):
    with started(processes.hold, location) as (process, pipe):
        pipe.recv()
        os.kill(process.pid, signal.SIGSTOP)
        while read_status(location).state == "running":
            time.sleep(0.5)
        with Writer.open(location) as writer:
            writer.commit(samples.population(2))
            writer.set_status(samples.FINISHED)
        pipe.send("go on")
        os.kill(process.pid, signal.SIGCONT)
        assert "Another writer has taken over" in pipe.recv()
    assert bits(read(location)) == bits(writer.record)


def test_a_writer_that_still_trusts_its_lease_cannot_overwrite(s3, location, monkeypatch):
    # As after a laptop's sleep, which the monotonic clock does not count.
    monkeypatch.setenv("ABCDIST_LEASE_SECONDS", "600")
    first, second = Bucket(location), Bucket(location)
    first.lock()
    first.put("status", b"first")
    s3.delete_object(**key(location, "housekeeping/lock"))
    second.lock()
    second.put("status", b"second")
    second.put_group("group", {"chunk": b"second", "zarr.json": b"second"})
    for change in (
        lambda: first.put("status", b"late"),
        lambda: first.put_group("group", {"chunk": b"late", "zarr.json": b"late"}),
        lambda: first.remove("group"),
    ):
        with pytest.raises(ArchiveBusy, match="taken over"):
            change()
    first.unlock()
    assert second.has_writer()
    assert second.get(["status", "group/chunk", "group/zarr.json"]) == [b"second"] * 3
    second.unlock()


@pytest.mark.slow
def test_a_damaged_group_is_set_aside_and_an_unsealed_one_is_no_damage(s3, location, caplog):
    samples.finished_run(location, populations=1)
    s3.put_object(**key(location, "populations/2/distances/c.0"), Body=b"half written")
    assert read(location).status == samples.FINISHED
    assert "damaged" not in caplog.text
    s3.put_object(**key(location, "populations/1/distances/c.0"), Body=b"garbled")
    processes.advance(location)
    assert "population 1 is damaged" in caplog.text
    assert bits(read(location).populations) == bits((samples.population(1),))
    evidence = key(location, "housekeeping/damaged/1/populations/1/distances/c.0")
    assert s3.get_object(**evidence)["Body"].read() == b"garbled"


@pytest.mark.slow
def test_kills_at_random_moments_lose_nothing_that_was_flushed(location, caplog):
    rng = random.Random(1)
    for _ in range(6):
        with started(processes.write_for_ever, location) as (_, pipe):
            durable = pipe.recv()
            deadline = time.monotonic() + rng.uniform(0, 3)
            while time.monotonic() < deadline:
                assert read(location).status.state == "running"
        populations = read(location).populations
        assert len(populations) >= durable
        assert all(bits(p) == bits(samples.population(p.number)) for p in populations)
    assert "damaged" not in caplog.text


@pytest.mark.slow
def test_a_job_on_s3_outlives_its_coordinator_with_the_same_bits(location, tmp_path):
    settings = {"particles": 200, "tolerances": [1, 0.5, 0.2], "seed": 1}
    with Cluster(tmp_path) as cluster:
        cluster.start_scheduler()
        cluster.add_worker()
        job = abcdist.submit(paced(), cluster.address, archive=location, **settings)
        until(lambda: is_archive(location) and "1" in Bucket(location).children("populations"))
        os.kill(coordinator_of(job), signal.SIGKILL)
        assert job.result().state == "finished"
        assert job.log().count(" started") > 1
    alone = abcdist.run(paced(0), workers=0, **settings)
    assert bits(abcdist.load(location).populations) == bits(alone.populations)


def test_a_missing_bucket_or_a_bad_term_is_explained(location, monkeypatch):
    with pytest.raises(InputError, match="bucket that does not exist"):
        read("s3://no-such-bucket/run.zarr")
    monkeypatch.setenv("ABCDIST_LEASE_SECONDS", "soon")
    with pytest.raises(InputError, match="ABCDIST_LEASE_SECONDS is 'soon'"):
        Writer.create(location, samples.definition())


@pytest.mark.parametrize("condition", ["IfMatch", "IfNoneMatch"])
def test_storage_that_ignores_a_condition_is_refused(location, condition):
    def drop(params, **_):
        params.pop(condition, None)

    bucket = Bucket(location)
    bucket._objects._client.meta.events.register("provide-client-params.s3.PutObject", drop)
    with pytest.raises(AbcdistError, match="cannot keep a second writer out"):
        bucket.lock()


def test_storage_that_cannot_be_reached_is_explained(location, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
        with pytest.raises(AbcdistError, match=r"Could not read the archive.*AWS_ENDPOINT_URL"):
            read(location)


def test_no_request_has_the_checksums_that_some_servers_refuse(proxy, location):
    proxy.headers_seen.clear()
    samples.finished_run(location, populations=1)
    assert "if-none-match" in proxy.headers_seen
    assert not [name for name in proxy.headers_seen if "checksum" in name or "trailer" in name]


@pytest.mark.parametrize("trouble", [409, "lost answer"])
def test_every_put_may_meet_trouble_once(proxy, location, trouble, caplog):
    seen = set()

    def once_each(method, path, body):
        is_new = method == "PUT" and (path, body) not in seen
        seen.add((path, body))
        return trouble if is_new and (trouble == 409 or path.count("/") < 6) else None

    with proxy.troubled(once_each), Writer.create(location, samples.definition()) as writer:
        writer.commit(samples.population(1))
        writer.set_status(samples.FINISHED)
    assert bits(read(location)) == bits(writer.record)
    assert "damaged" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("trouble", [503, "hang up"])
def test_a_run_outlasts_an_outage_of_several_leases(proxy, location, trouble, caplog):
    with caplog.at_level("INFO", "abcdist"):
        through, alone = storage.run_through_outage(proxy, location, trouble, seconds=14)
    assert through.state == "finished"
    assert bits(through.populations) == bits(alone.populations)
    assert caplog.text.count("is unavailable") == caplog.text.count("is back after") == 1


@pytest.mark.slow
def test_an_outage_that_never_ends_fails_the_run_and_loses_nothing(proxy, location, monkeypatch):
    monkeypatch.setenv("ABCDIST_OUTAGE_SECONDS", "3")
    writer = Writer.create(location, samples.definition())
    writer.commit(samples.population(1))
    writer.flush()
    with proxy.troubled(lambda *_: 503), pytest.raises(AbcdistError, match=r"lasted.*1 population"):
        writer.commit(samples.population(2))
        writer.close()
    with Writer.open(location) as writer:
        assert bits(writer.record.populations) == bits((samples.population(1),))
