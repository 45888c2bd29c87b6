"""The compose and Kubernetes files fit their published schemas, each other, and safe defaults."""

import copy
import json
import os
import shutil
import subprocess
from importlib import resources

import jsonschema
import kubernetes_validate
import pytest
import yaml

from tests.deploy import files


@pytest.mark.parametrize("path", [files.COMPOSE, files.COMPOSE_TLS], ids=lambda path: path.name)
def test_a_compose_file_fits_the_compose_specification(path):
    schemas = resources.files("check_jsonschema.builtin_schemas.vendor")
    schema = json.loads((schemas / "compose-spec.json").read_text())
    document = yaml.safe_load(path.read_text())
    jsonschema.validate(document, schema)
    document["services"]["worker"]["helthcheck"] = {}
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(document, schema)


def test_every_manifest_fits_the_strict_kubernetes_schema():
    listed = {*files.kustomization()["resources"], "kustomization.yaml"}
    assert {path.name for path in files.KUBERNETES.iterdir()} == listed
    for resource in files.manifests().values():
        kubernetes_validate.validate(resource, "1.33", strict=True)
    misspelt = copy.deepcopy(files.manifests()["Deployment", "worker"])
    misspelt["spec"]["replica"] = 1
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(misspelt, "1.33", strict=True)


def test_the_image_is_built_from_files_that_the_build_may_see():
    lines = (files.ROOT / ".dockerignore").read_text().splitlines()
    sources = {source for words in files.instructions("COPY") for source in words[:-1]}
    assert sources == {line[1:] for line in lines if line.startswith("!")}
    assert all((files.ROOT / source).exists() for source in sources)


def test_nothing_runs_as_root_or_can_become_it():
    ((user,),) = files.instructions("USER")
    number = int(user.split(":")[0])
    assert number != 0
    for service in files.services().values():
        assert "user" not in service
        assert service["cap_drop"] == ["ALL"]
        assert "no-new-privileges:true" in service["security_opt"]
    for name in ("scheduler", "worker"):
        pod = files.pod(name)["spec"]
        assert pod["securityContext"]["runAsUser"] == number
        assert pod["containers"][0]["securityContext"]["allowPrivilegeEscalation"] is False


def composed(*paths, **environment):
    """The services as the real docker-compose resolves them. That needs no engine."""
    if not shutil.which("docker-compose"):
        pytest.skip("needs docker-compose, version 2 or later")
    flags = [f"--file={path}" for path in paths]
    command = ["docker-compose", *flags, "--profile=client", "config", "--format=json"]
    output = subprocess.check_output(command, env={"PATH": os.environ["PATH"], **environment})
    return json.loads(output)["services"]


def test_docker_compose_publishes_no_port_by_default():
    services = composed(files.COMPOSE)
    assert set(services) == {"scheduler", "worker", "client"}
    for service in services.values():
        assert not {"ports", "network_mode", "privileged"} & set(service)


def test_docker_compose_publishes_a_port_only_with_tls_and_on_loopback(tmp_path):
    with pytest.raises(subprocess.CalledProcessError):
        composed(files.COMPOSE, files.COMPOSE_TLS)
    services = composed(files.COMPOSE, files.COMPOSE_TLS, TLS_FOLDER=str(tmp_path), TLS_GROUP="9")
    published = [(name, p["host_ip"]) for name, s in services.items() for p in s.get("ports", ())]
    assert published == [("scheduler", "127.0.0.1")]
    for service in services.values():
        assert service["environment"]["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] == "True"


def test_no_port_is_open_to_the_outside():
    assert not any("ports" in service for service in files.services().values())
    assert files.manifests()["Service", "scheduler"]["spec"]["type"] == "ClusterIP"


def test_each_selector_picks_the_pods_that_it_is_meant_for():
    def picked(selector):
        labels = {name: files.pod(name)["metadata"]["labels"] for name in ("scheduler", "worker")}
        return [name for name in labels if selector.items() <= labels[name].items()]

    manifests = files.manifests()
    for name in ("scheduler", "worker"):
        assert picked(manifests["Deployment", name]["spec"]["selector"]["matchLabels"]) == [name]
    assert picked(manifests["Service", "scheduler"]["spec"]["selector"]) == ["scheduler"]
    policy = manifests["NetworkPolicy", "abcdist"]["spec"]
    assert picked(policy["podSelector"]["matchLabels"]) == ["scheduler", "worker"]
    assert policy["ingress"] == [{"from": [{"podSelector": policy["podSelector"]}]}]
