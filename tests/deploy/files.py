"""The deployment files, parsed."""

import shlex
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
COMPOSE, COMPOSE_TLS = ROOT / "docker-compose.yml", ROOT / "deploy/compose.tls.yml"
KUBERNETES = ROOT / "deploy/kubernetes"


def services(path=COMPOSE):
    return yaml.safe_load(path.read_text())["services"]


def kustomization():
    return yaml.safe_load((KUBERNETES / "kustomization.yaml").read_text())


def manifests():
    """Every resource that ``kubectl apply -k`` would send, by kind and name."""
    texts = ((KUBERNETES / name).read_text() for name in kustomization()["resources"])
    resources = (resource for text in texts for resource in yaml.safe_load_all(text))
    return {(resource["kind"], resource["metadata"]["name"]): resource for resource in resources}


def pod(name):
    return manifests()["Deployment", name]["spec"]["template"]


def instructions(keyword):
    """The words after each use of a keyword in the Dockerfile."""
    lines = (ROOT / "deploy/Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith(f"{keyword} ")]


def image_environment():
    return dict(word.split("=", 1) for words in instructions("ENV") for word in words)
