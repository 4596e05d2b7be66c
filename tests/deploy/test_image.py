"""The Dockerfile's own steps, run with no container engine in a folder that stands for `/`."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from uv import find_uv_bin

from tests.deploy.shipped import ROOT, image_variables, instructions
from tests.support.client import Exchange
from tests.support.waiting import PATIENCE, wait_until

LAST = dict(instructions())
IMAGE_USER = int(LAST["USER"].partition(":")[0])


class Image:
    """Both stages share the folder. Root runs every command as the image's user."""

    def __init__(self, root):
        self.root, self.workdir = root, root
        self.variables = dict(os.environ)
        self.user, self._identity = os.getuid(), {}
        if self.user == 0:
            self.user = IMAGE_USER
            self._identity = {"user": self.user, "group": self.user, "extra_groups": []}
            # Root's own Python and uv's cache may lie where nobody else can look.
            self.variables |= {"HOME": str(root), "PATH": "/usr/bin:/bin"}
            os.chown(root, self.user, self.user)

    def build(self):
        for verb, rest in instructions():
            if verb == "WORKDIR":
                self.workdir = Path(self._within(rest))
                self._hand_over(self.workdir)
            elif verb == "COPY":
                self._copy(*self._within(rest).split())
            elif verb == "RUN":
                assert self.start(["sh", "-c", self._within(rest)]).wait() == 0
        path = self.variables["PATH"]
        for name, value in image_variables().items():
            self.variables[name] = self._within(value).replace("$PATH", path)

    def end_build(self):
        """Leave only what the last stage copies."""
        shutil.rmtree(self.workdir)
        self.workdir = self.root

    def start(self, words, **options):
        return subprocess.Popen(
            words, cwd=self.workdir, env=self.variables, **self._identity, **options
        )

    def _within(self, text):
        return re.sub(r"(?<![\w.:])/(?=opt|src|cache)", f"{self.root}/", text)

    def _copy(self, *words):
        *sources, destination = (word for word in words if not word.startswith("--"))
        if words[0].startswith("--from=") and words[0] != "--from=build":
            sources = [find_uv_bin()]  # in place of uv's image
        target = self.workdir / destination
        self._hand_over(target.parent)
        for source in (ROOT / each for each in sources):
            if source.is_file():
                shutil.copy(source, target)
            elif source != target:
                shutil.copytree(source, target, ignore=shutil.ignore_patterns("__pycache__"))
                self._hand_over(target)

    def _hand_over(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        for each in (folder, *folder.parents):
            if each.is_relative_to(self.root):
                os.chown(each, self.user, -1)


@pytest.fixture
def image():
    # Not under tmp_path, which only its owner may enter.
    with tempfile.TemporaryDirectory() as root:
        image = Image(Path(root))
        image.build()
        image.end_build()
        yield image


def test_hadolint_finds_nothing():
    subprocess.run([Path(sys.executable).with_name("hadolint"), ROOT / "Dockerfile"], check=True)


def test_the_build_context_holds_all_that_is_copied():
    copies = [rest for verb, rest in instructions() if verb == "COPY" and "--from" not in rest]
    sources = {f"!{source}" for rest in copies for source in rest.split()[:-1]}
    assert sources == set(re.findall(r"!\S+", (ROOT / ".dockerignore").read_text()))


@pytest.mark.system  # a python3 that the image's user may run, which for root is /usr/bin's
def test_the_images_steps_install_and_serve_without_root(image, scripted, tmp_path):
    scripted.create_bucket("data")
    scripted.put("data", "key", b"from the image")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        monitor = "{}:{}".format(*spare.getsockname())
    image.variables |= {
        "WARMGET_ORIGIN": scripted.url,
        "WARMGET_LISTEN": "127.0.0.1:0",
        "WARMGET_SERVER_MONITOR_LISTEN": monitor,
    }
    health_check = json.loads(LAST["HEALTHCHECK"].partition(" CMD ")[2])
    log = tmp_path / "log"
    with log.open("w") as output:
        server = image.start(
            json.loads(LAST["ENTRYPOINT"]) + json.loads(LAST["CMD"]), stderr=output
        )

    def announced():
        assert server.poll() is None, log.read_text()
        return re.search(r"listening on (http://[\d.:]+\d)", log.read_text())

    try:
        url = wait_until(announced, "the entry point listens")[1]
        for outcome in ("MISS", "HIT"):
            assert Exchange(url, "GET", "/data/key").finish().served == (outcome, b"from the image")
        assert image.start(health_check).wait(PATIENCE) == 0
        assert (image.root / "cache/warmget/index.db").stat().st_uid == image.user != 0
        server.terminate()
        assert server.wait(PATIENCE) == 0
    finally:
        server.kill()
    assert image.start(health_check, stderr=subprocess.DEVNULL).wait(PATIENCE) == 1
