"""One client of the matrix: its example, pointed at a test's proxy and at a folder of its own."""

import re
import secrets
from pathlib import Path

from tests.clients.formats import Opaque, Parquet
from tests.clients.runners import RUNNERS, run_process

_PRINTED_ENDPOINT = re.compile(r"https?://127\.0\.0\.1:8080")


class Client:
    def __init__(self, example, world):
        assert _PRINTED_ENDPOINT.search(example.setup), "this client would go to AWS"
        self._example, self._world = example, world
        self.endpoint = world.url
        self.folder = f"{secrets.token_hex(6)}/"
        self.format = Parquet() if example.uses_parquet else Opaque()

    def run(self, step):
        """Run one step on a client that is set up anew."""
        return RUNNERS[self._example.language](self._code(step))

    def run_in_new_process(self, step):
        return run_process(self._example.language, self._code(step))

    def list_names(self):
        return sorted(path.rpartition("/")[2] for path in self.run("List"))

    def read(self, step="Read"):
        return self.format.returned(self.run(step))

    def write(self, body):
        Path(self.format.file_name).write_bytes(body)
        self.run("Write")

    def put_out_of_band(self, size, seed=0, name=None):
        body = self.format.make(size, seed)
        self._world.origin.put_object(**self._address(name), Body=body)
        return body

    def fill_cache(self):
        self._world.s3.get_object(**self._address())["Body"].read()

    def get_range_unlisted(self):
        """What the step "Read a range" asks for, from the proxy, with no listing before it."""
        return self._world.s3.get_object(**self._address(), Range="bytes=1000-1999")["Body"].read()

    def get_out_of_band(self):
        return self._world.origin.get_object(**self._address())

    def _code(self, step):
        code = self._example.setup + self._example.steps[step]
        code = _PRINTED_ENDPOINT.sub(self.endpoint, code)
        return code.replace("my-data", self._world.bucket).replace("train/", self.folder)

    def _address(self, name=None):
        return {"Bucket": self._world.bucket, "Key": self.folder + (name or self.format.file_name)}
