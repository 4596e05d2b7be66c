"""The GitHub workflow cannot run here, but what it calls must exist."""

import re

import yaml

from tests.deploy.shipped import ROOT


def test_the_workflow_runs_ci_and_builds_the_image_and_the_packages():
    jobs = yaml.safe_load((ROOT / ".github/workflows/ci.yml").read_text())["jobs"]
    commands = [step["run"] for job in jobs.values() for step in job["steps"] if "run" in step]
    assert {"bash .ci/run", "make dist"} <= set(commands)
    assert any(command.startswith("docker build") for command in commands)
    assert re.search("^dist:", (ROOT / "Makefile").read_text(), re.MULTILINE)
