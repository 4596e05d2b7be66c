import itertools
import os
import re
import subprocess
from urllib.request import urlopen

import psutil
import pytest

from proxy.cli.demo import seaweed as launcher
from proxy.cli.demo.proxy_process import THIS_WARMGET
from proxy.errors import StartError

STORY = ["MISS", "HIT", "HIT", "REFRESHED", "VALIDATED", "404", "HIT", "404", "404"]
STORY += ["MISS", "REFRESHED", "HIT", "HIT"]  # through a snapshot


def test_once_tells_the_story_whatever_the_users_own_settings(warmget, closed_url):
    result = warmget(
        "demo", "--once", AWS_PROFILE="absent", WARMGET_CONFIG="absent", http_proxy=closed_url
    )
    assert result.returncode == 0, result.stderr
    assert re.findall(r"-> (\w+)", result.stdout) == STORY


def test_the_demo_stays_up_for_clients_and_leaves_nothing_behind(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        [*THIS_WARMGET, "demo"], env=environment, stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            output = "".join(itertools.takewhile(lambda line: "Ctrl-C" not in line, demo.stdout))
            with urlopen(re.search(r"curl -i (\S+)", output)[1]) as response:
                assert response.read() == b"Hello from the origin.\n"
            children = psutil.Process(demo.pid).children(recursive=True)
        finally:
            demo.terminate()
    assert demo.returncode == 0
    assert len(children) >= 2
    assert not any(child.is_running() for child in children)
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(launcher.shutil, "which", lambda *_, **__: None)
    with pytest.raises(StartError, match=r"warmget\[demo\]"), launcher.running_seaweed(tmp_path):
        pass
