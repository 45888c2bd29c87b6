"""The very commands, settings and health checks of the container files, run as processes.

Each container is a host of `tests.deploy.hosts`. Only paths differ: those of the image and its
volumes are moved under the host's own folder, the one place that it can write to.
"""

import re
import shutil

import pytest

from abcdist.runtime.certificates import write_certificates
from tests.deploy import files, problems
from tests.deploy.hosts import until

pytestmark = pytest.mark.slow


class Container:
    def __init__(self, network, name, environment, mounts):
        """``mounts`` maps each path in the container to the file or folder that fills it."""
        self.host = network.add(name)
        mounts = {"/opt/healthy.py": files.ROOT / "deploy/healthy.py", **mounts}
        for path, source in mounts.items():
            target = self.host.folder / path.lstrip("/")
            target.parent.mkdir(parents=True, exist_ok=True)
            if source is None:
                target.mkdir(exist_ok=True)
            else:
                (shutil.copytree if source.is_dir() else shutil.copy)(source, target)
        self._mounted = re.compile(f"^({'|'.join(map(re.escape, mounts))})(/|$)")
        for key, value in (files.image_environment() | environment).items():
            (self.host.environment[key],) = self.moved([value])

    def moved(self, words):
        return [f"{self.host.root}{w}" if self._mounted.match(w) else w for w in words]

    def boot(self, command, health_check):
        health_check = self.moved(health_check)
        assert not self.host.succeeds(*health_check)
        self.host.start(*self.moved(command))
        until(lambda: self.host.succeeds(*health_check), f"{self.host.name} to be healthy", 90)
        # dask's HTTP routes have no authentication, so no other host may reach them.
        listening = self.host.run("ss", "--no-header", "-ltn", "sport = 8787").stdout
        assert [line.split()[3] for line in listening.splitlines()] == ["127.0.0.1:8787"]


def assert_a_job_runs(client, scheduler, tmp_path, *address):
    problems.write(client.folder / "tmp")
    job = client.run("abcdist", "submit", "decay.toml", *address).stdout.strip()
    client.run("abcdist", "attach", job, *address)
    assert job in client.run("abcdist", "jobs", *address).stdout
    (archive,) = (scheduler.folder / "archives").rglob("*.zarr")
    inside = scheduler.root / archive.relative_to(scheduler.folder)
    exported = scheduler.run("abcdist", "export", inside, "-").stdout
    assert exported == problems.undisturbed("decay.toml", tmp_path / "alone")


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_the_compose_services_run_a_job(network, tmp_path, tls):
    certificates = write_certificates(tmp_path / "tls", 1).parent
    hosts = {}
    for name, service in files.services().items():
        service = service | (files.services(files.COMPOSE_TLS)[name] if tls else {})
        paths = [entry.split(":")[0] for entry in service["tmpfs"]]
        paths += [entry.removesuffix(":ro").split(":")[-1] for entry in service.get("volumes", ())]
        secrets = {f"/run/secrets/{s}": certificates / s for s in service.get("secrets", ())}
        environment = service.get("environment", {})
        container = Container(network, name, environment, dict.fromkeys(paths) | secrets)
        if "command" in service:
            container.boot(service["command"], service["healthcheck"]["test"][1:])
        hosts[name] = container.host
    assert ("tls://" in hosts["scheduler"].log.read_text()) == tls
    assert_a_job_runs(hosts["client"], hosts["scheduler"], tmp_path, "--scheduler=scheduler:8786")


def test_the_kubernetes_pods_run_a_job(network, tmp_path):
    settings = write_certificates(tmp_path / "tls", 1)
    hosts = {}
    for name in ("scheduler", "worker"):
        (spec,) = files.pod(name)["spec"]["containers"]
        environment = files.manifests()["ConfigMap", spec["envFrom"][0]["configMapRef"]["name"]]
        volumes = {volume["name"]: volume for volume in files.pod(name)["spec"]["volumes"]}
        mounts = {
            mount["mountPath"]: settings.parent if "secret" in volumes[mount["name"]] else None
            for mount in spec["volumeMounts"]
        }
        container = Container(network, name, environment["data"], mounts)
        container.boot(spec["command"], spec["readinessProbe"]["exec"]["command"])
        hosts[name] = container.host
    laptop = network.add("laptop")
    laptop.environment["DASK_CONFIG"] = str(settings)
    assert_a_job_runs(laptop, hosts["scheduler"], tmp_path, "--scheduler=tls://scheduler:8786")
