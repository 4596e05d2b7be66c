"""Installed with no extras and far from the checkout, the package is whole and serves."""

import subprocess
import sys
from pathlib import Path

import pytest
from uv import find_uv_bin

from proxy.cli.demo.proxy_process import running_proxy

ROOT = Path(__file__).parents[1]


def uv(*words, cwd):
    subprocess.run([find_uv_bin(), "--quiet", *words], cwd=cwd, check=True)


def built_wheel(directory):
    uv("build", "--wheel", "--python", sys.executable, "--out-dir", "dist", ROOT, cwd=directory)
    (wheel,) = directory.glob("dist/*.whl")
    return wheel


def git_url(_directory):
    """uv runs the system's git to fetch it."""
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [built_wheel, pytest.param(git_url, marks=pytest.mark.system)])
def test_an_installed_warmget_serves(source, tmp_path, monkeypatch, seaweed, seaweed_bucket):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    environment = tmp_path / "environment"
    uv("venv", "--python", sys.executable, environment, cwd=tmp_path)
    uv("pip", "install", "--python", environment, source(tmp_path), cwd=tmp_path)
    seaweed.client().put_object(Bucket=seaweed_bucket, Key="key", Body=b"installed")

    with running_proxy(seaweed, tmp_path, command=[environment / "bin" / "warmget"]) as url:
        client = seaweed.client(url)
        for outcome in ("MISS", "HIT"):
            answer = client.get_object(Bucket=seaweed_bucket, Key="key")
            assert answer["Body"].read() == b"installed"
            assert answer["ResponseMetadata"]["HTTPHeaders"]["x-cache"] == outcome
