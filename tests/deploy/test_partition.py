"""One job across four hosts, over mutual TLS, while the network between them fails."""

import time

import pytest

from abcdist.archive.reader import read_status
from abcdist.runtime.certificates import write_certificates
from tests.deploy import problems
from tests.deploy.hosts import until
from tests.deploy.problems import simulated_on

pytestmark = pytest.mark.slow

SCHEDULER = "tls://scheduler:8786"
_GREETED = """
import socket, ssl, sys
context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
context.check_hostname = False
context.load_verify_locations(sys.argv[1])
if sys.argv[2:]:
    context.load_cert_chain(*sys.argv[2:])
print(bool(context.wrap_socket(socket.create_connection(("scheduler", 8786), 30)).recv(1)))
"""


def flags(folder):
    names = {"--tls-ca-file": "ca.crt", "--tls-cert": "tls.crt", "--tls-key": "tls.key"}
    return [f"{flag}={folder / name}" for flag, name in names.items()]


def works_on(host):
    before = simulated_on(host)
    until(lambda: simulated_on(host) > before + 20, f"{host.name} to simulate")


@pytest.fixture
def keys(tmp_path):
    return write_certificates(tmp_path / "keys", 1).parent


@pytest.fixture
def scheduler(network, keys):
    host = network.add("scheduler")
    host.environment |= {
        "ABCDIST_JOBS_DIR": f"{host.root}/jobs",
        "DASK_CONFIG": str(keys / "dask.yaml"),
        # So that the test need not wait half a minute for the scheduler to give a host up.
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "15s",
    }
    host.start("dask", "scheduler", "--no-dashboard")
    until(lambda: "Scheduler at" in host.log.read_text(), "the scheduler")
    return host


def test_a_job_comes_through_partitions_with_the_same_bits(network, scheduler, keys, tmp_path):
    laptop, left, right = map(network.add, ("laptop", "left", "right"))
    worker = ["dask", "worker", SCHEDULER, "--nthreads=1", "--no-dashboard", *flags(keys)]
    for host in (left, right):
        (host.folder / "tmp/slow").touch()
        # Started again whenever it gives up, as compose and Kubernetes do.
        host.start("sh", "-c", 'while true; do "$@"; done', "sh", *worker)
    problems.write(laptop.folder / "tmp")
    cluster = ["--scheduler", SCHEDULER, *flags(keys)]
    job = laptop.run("abcdist", "submit", "paced.toml", *cluster).stdout.strip()
    works_on(left)
    works_on(right)

    with scheduler.cut_off():  # from everybody, but not for long enough to break a connection
        time.sleep(4)
    works_on(left)
    assert "Remove worker" not in scheduler.log.read_text()
    with right.cut_off():  # until the scheduler has given it up, with the batches that it held
        until(lambda: "Remove worker" in scheduler.log.read_text(), "the worker to be missed")
        works_on(left)
    (archive,) = (scheduler.folder / "jobs").rglob("*.zarr")
    assert read_status(archive).state == "running"
    until(lambda: scheduler.log.read_text().count("Register worker addr") == 3, "its return")
    works_on(right)

    for host in (left, right):
        (host.folder / "tmp/slow").unlink()
    laptop.run("abcdist", "attach", job, "--archive", "run.zarr", *cluster)
    exported = laptop.run("abcdist", "export", "run.zarr", "-").stdout
    assert exported == problems.undisturbed("paced.toml", tmp_path / "alone")


def test_a_client_without_this_clusters_certificate_is_refused(network, scheduler, keys, tmp_path):
    laptop = network.add("laptop")
    laptop.environment["DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT"] = "3s"
    problems.write(laptop.folder / "tmp")
    authority, *identity = flags(keys)
    _, *foreign = flags(write_certificates(tmp_path / "foreign", 1).parent)
    for attempt in (
        ["--scheduler=tcp://scheduler:8786"],
        [f"--scheduler={SCHEDULER}"],
        [f"--scheduler={SCHEDULER}", authority],
        [f"--scheduler={SCHEDULER}", authority, *foreign],
    ):
        refused = laptop.run("abcdist", "submit", "paced.toml", *attempt, check=False)
        print(refused.stderr)
        assert refused.returncode in (1, 2)
        assert "tls" in refused.stderr.lower() and "Traceback" not in refused.stderr
    # abcdist will not even try without a certificate, so ask the scheduler itself.
    assert laptop.run("python", "-c", _GREETED, keys / "ca.crt", check=False).stdout != "True\n"
    greeted = laptop.run(
        "python", "-c", _GREETED, *(keys / n for n in ("ca.crt", "tls.crt", "tls.key"))
    )
    assert greeted.stdout == "True\n"
    assert not list(scheduler.folder.rglob("*.zarr"))
    laptop.run("abcdist", "submit", "paced.toml", f"--scheduler={SCHEDULER}", authority, *identity)
    until(lambda: list(scheduler.folder.rglob("*.zarr")), "the admitted client's job")
