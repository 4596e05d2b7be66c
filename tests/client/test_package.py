import subprocess
import sys
from pathlib import Path

from uv import find_uv_bin

SOURCE = Path(__file__).parents[2] / "client"
SCRIPT = """
import importlib.metadata, importlib.resources, sys, warmget_client
assert importlib.resources.files(warmget_client).joinpath("py.typed").is_file()
print(*(each.name for each in importlib.metadata.distributions()))
print(warmget_client.Client(sys.argv[1]).get_many(["s3://data/key"]))
"""


def test_it_installs_alone_and_reads(world, tmp_path):
    world.put("key", b"installed")
    uv, python = [find_uv_bin(), "--quiet"], tmp_path / "bin" / "python"
    subprocess.run([*uv, "venv", "--python", sys.executable, tmp_path], check=True)
    subprocess.run([*uv, "pip", "install", "--python", python, SOURCE], check=True)
    output = subprocess.check_output([python, "-I", "-c", SCRIPT, world.url], text=True)
    assert output.splitlines() == ["warmget-client", "[b'installed']"]
