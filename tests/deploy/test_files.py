"""The compose and Kubernetes files fit their published schemas, each other, and safe defaults."""

import copy
import json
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


def test_ports_are_published_on_loopback_only():
    ports = [port for service in files.services().values() for port in service.get("ports", ())]
    assert ports == ["127.0.0.1:8786:8786"]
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
