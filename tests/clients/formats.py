"""What the examples' objects hold, and how to compare that with what a client returns."""

import io

import pyarrow as pa
import pyarrow.parquet as pq

from tests.support.payloads import payload


class Opaque:
    file_name = "shard.tar"

    def make(self, size, seed):
        return payload(size, seed)

    def content(self, body):
        return body

    def part(self, body):
        """What the step "Read a range" asks for."""
        return body[1000:2000]

    def returned(self, result):
        return bytes(result)


class Parquet:
    file_name = "shard.parquet"

    def make(self, size, seed):
        noise, step = payload(size, seed), 2**14
        images = [noise[start : start + step] for start in range(0, size, step)]
        labels = [f"{seed}/{row}" for row in range(len(images))]
        file = io.BytesIO()
        pq.write_table(pa.table({"image": images, "label": labels}), file)
        return file.getvalue()

    def content(self, body):
        return pq.read_table(io.BytesIO(body)).to_pydict()

    def part(self, body):
        return {"label": self.content(body)["label"]}

    def returned(self, result):
        return pa.table(result).to_pydict()
