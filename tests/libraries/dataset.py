"""One library's dataset, in a folder of its own at the origin."""

import secrets
import tempfile
from collections import Counter
from pathlib import Path

import s3fs

from tests.libraries.table import parts_of

_PRINTED_ADDRESS = "127.0.0.1:8080"


class Dataset:
    def __init__(self, library, origin, bucket):
        assert _PRINTED_ADDRESS in library.code, "this library would go to AWS"
        self._library, self._origin, self.bucket = library, origin, bucket
        self.prefix = f"{secrets.token_hex(6)}/"
        self._names = set()

    def write(self, generation):
        self.write_parts(parts_of(generation))

    def write_parts(self, parts):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            self._library.write(folder, parts)
            self.upload(folder)

    def upload(self, folder):
        files = [path for path in folder.rglob("*") if path.is_file()]
        self.replace({str(path.relative_to(folder)): path.read_bytes() for path in files})

    def replace(self, files):
        """Make these the folder's only objects, straight at the origin."""
        for name, body in files.items():
            self._origin.put_object(Bucket=self.bucket, Key=self.prefix + name, Body=body)
        for name in self._names - files.keys():
            self._origin.delete_object(Bucket=self.bucket, Key=self.prefix + name)
        self._names = set(files)

    def code(self, endpoint):
        """The library's example, for a job that starts now and so remembers no listing."""
        s3fs.S3FileSystem.clear_instance_cache()
        code = self._library.code.replace(_PRINTED_ADDRESS, endpoint.removeprefix("http://"))
        return code.replace("my-data", self.bucket).replace("train/", self.prefix)

    def read(self, endpoint, **options):
        return sorted(self._library.read(self.code(endpoint), **options))

    def generation_at(self, endpoint):
        """The generation that a read yields, which must be exactly one of the first two."""
        numbers = self.read(endpoint)
        for generation in (1, 2):
            first, second = parts_of(generation)
            if numbers == first + second:
                return generation
        raise AssertionError(f"{len(numbers)} numbers, {numbers[:1]} to {numbers[-1:]}")

    def count(self, requests, method):
        """For each object that exists, how many of the requests asked for it by this method."""
        paths = {f"/{self.bucket}/{self.prefix}{name}": name for name in self._names}
        return Counter(paths[path] for used, path in requests if used == method and path in paths)
