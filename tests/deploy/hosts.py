"""Several hosts on one machine, each with its own network namespace, name and writable folder.

They are joined by a bridge in one more namespace, which has no link to the machine's own network.
As in the containers, the root file system is read-only, and no host sees another's folder.
"""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path

import pytest

_ENTER = """
set -e
mount --bind "$1/etc/hosts" /etc/hosts
mount --bind "$1/etc/nsswitch.conf" /etc/nsswitch.conf
mount --bind "$1/hosts/$2" "$1/hosts"
mount -o remount,bind,ro /
hostname "$2"
cd "$1/hosts/tmp"
shift 2
exec "$@"
"""


def ip(*arguments):
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True).stdout


def until(condition, what, seconds=180):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.5)
    return value


class Network:
    def __init__(self, folder):
        self.folder, self.hosts = folder, []
        self.hub = f"abcdist-{uuid.uuid4().hex[:8]}"
        if not sys.platform.startswith("linux") or os.geteuid() or not shutil.which("ip"):
            pytest.skip("network namespaces need root and iproute2, on Linux")
        try:
            ip("netns", "add", self.hub)
        except subprocess.CalledProcessError as error:
            pytest.skip(f"this machine allows no network namespaces: {error.stderr.strip()}")
        ip("-n", self.hub, "link", "add", "switch", "up", "type", "bridge")
        (folder / "etc").mkdir()
        (folder / "etc/nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")

    def add(self, name):
        self.hosts.append(host := Host(self, name))
        host.plug_in()
        lines = [f"{host.address} {host.name}\n" for host in self.hosts]
        (self.folder / "etc/hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        return host

    def close(self):
        for host in self.hosts:
            host.close()
        ip("netns", "delete", self.hub)


class Host:
    """``folder`` is this host's files as the test sees them, and ``root`` as the host does."""

    def __init__(self, network, name):
        self.network, self.name = network, name
        self.namespace = f"{network.hub}-{name}"
        self.address = f"192.0.2.{len(network.hosts) + 1}"
        self.root = network.folder / "hosts"
        self.folder = self.root / name
        (self.folder / "tmp").mkdir(parents=True)
        self.log = network.folder / f"{name}.log"
        self.environment = {
            "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            "HOME": f"{self.root}/tmp",
            "TMPDIR": f"{self.root}/tmp",
        }
        self._started = []
        ip("netns", "add", self.namespace)

    def plug_in(self):
        peer = ["peer", "name", "eth0", "netns", self.namespace]
        ip("-n", self.network.hub, "link", "add", self.name, "up", "type", "veth", *peer)
        ip("-n", self.namespace, "address", "add", f"{self.address}/24", "dev", "eth0")
        for device in ("lo", "eth0"):
            ip("-n", self.namespace, "link", "set", device, "up")
        # dask learns its own address from the default route.
        ip("-n", self.namespace, "route", "add", "default", "dev", "eth0")
        self._bridge("master", "switch")

    @contextlib.contextmanager
    def cut_off(self):
        """Packets vanish, and neither end is told."""
        self._bridge("nomaster")
        yield
        self._bridge("master", "switch")

    def start(self, *command):
        with self.log.open("ab") as log:
            process = subprocess.Popen(
                self._entered(command), env=self.environment, stdout=log, stderr=log
            )
        self._started.append(process)
        return process

    def run(self, *command, check=True):
        done = subprocess.run(
            self._entered(command),
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert not (check and done.returncode), f"{command} on {self.name}:\n{done.stderr}"
        return done

    def succeeds(self, *command):
        return self.run(*command, check=False).returncode == 0

    def close(self):
        # Whatever is in this namespace was started here, daemons and their children included.
        while pids := ip("netns", "pids", self.namespace).split():
            for pid in pids:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(int(pid), signal.SIGKILL)
        for process in self._started:
            process.wait()
        ip("netns", "delete", self.namespace)
        if self.log.exists():
            print(f"--- {self.name} ---\n{self.log.read_text()[-4000:]}")

    def _bridge(self, *change):
        ip("-n", self.network.hub, "link", "set", self.name, *change)

    def _entered(self, command):
        namespaces = ["ip", "netns", "exec", self.namespace, "unshare", "--mount", "--uts"]
        return [*namespaces, "sh", "-c", _ENTER, "sh", self.network.folder, self.name, *command]
