"""The README's example, run as it is written but for the port and the bucket's name."""

import os
import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

from tests.support.waiting import PATIENCE, wait_until

README = (Path(__file__).parents[1] / "README.md").read_text()
EXAMPLE = README.partition("## Use it")[2].partition("\n## ")[0]


def test_the_example_runs_from_a_shell_with_no_aws_settings(seaweed, seaweed_bucket, tmp_path):
    seaweed.client().put_object(Bucket=seaweed_bucket, Key="train/0001.tar", Body=b"samples")
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = "{}:{}".format(*spare.getsockname())
    text = EXAMPLE.replace("127.0.0.1:8080", address).replace("my-data", seaweed_bucket)
    (_, start), *blocks = re.findall(r"```(sh|python)\n(.*?)```", text, re.DOTALL)
    bare = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")} | {
        "AWS_EC2_METADATA_DISABLED": "true",
        "HOME": str(tmp_path),
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "WARMGET_ENDPOINT": f"http://{address}",
    }
    # What the README says that the server needs.
    origin = {
        "WARMGET_ORIGIN": seaweed.url,
        "WARMGET_LISTEN": address,
        "AWS_ACCESS_KEY_ID": seaweed.access_key,
        "AWS_SECRET_ACCESS_KEY": seaweed.secret_key,
    }
    serve, log = shlex.split(start.splitlines()[-1], comments=True), tmp_path / "log"
    with (
        log.open("w") as errors,
        subprocess.Popen(serve, env=bare | origin, stderr=errors) as server,
    ):
        try:
            wait_until(lambda: "listening on" in log.read_text(), "the server listens")
            runners = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}
            outputs = [
                subprocess.check_output([*runners[kind], code], env=bare, timeout=PATIENCE)
                for kind, code in blocks
            ]
        finally:
            server.terminate()
    assert outputs[0].split() == [b"MISS", b"HIT"]
    assert b"VALIDATED" in outputs[1]
    assert b"run-7" in outputs[2]
