"""The files that we ship, read as the tools that they are for would read them."""

import re
import shlex
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
CONFIG = ROOT / "config"
SECRETS = {"access-key": "fleet", "secret-key": "the-secret-of-the-fleet"}


def documents(name):
    return list(yaml.safe_load_all((CONFIG / name).read_text()))


def pod_in(name):
    (workload,) = (each for each in documents(name) if "template" in each.get("spec", {}))
    return workload["spec"]["template"]["spec"]


def container_in(pod, name="warmget"):
    containers = pod.get("initContainers", []) + pod["containers"]
    (container,) = (each for each in containers if each["name"] == name)
    return container


def fleet_sidecar():
    """The Job's sidecar, with the variables that point it at the fleet."""
    sidecar = container_in(pod_in("kubernetes/job.yaml"))
    sidecar["env"] += documents("fleet/sidecar-env.yaml")[0]
    return sidecar


def variables_of(container):
    def value_of(entry):
        return entry.get("value") or SECRETS[entry["valueFrom"]["secretKeyRef"]["key"]]

    return {entry["name"]: value_of(entry) for entry in container.get("env", [])}


def instructions():
    """The Dockerfile's, as pairs of a verb and the rest of its line."""
    text = re.sub(r"(?m)^#.*\n", "", (ROOT / "Dockerfile").read_text()).replace("\\\n", "")
    return [tuple(line.split(" ", 1)) for line in text.splitlines() if line]


def image_variables():
    return dict(word.split("=", 1) for word in shlex.split(dict(instructions())["ENV"]))
