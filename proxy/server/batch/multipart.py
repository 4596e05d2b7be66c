"""The reply that is not streamed: a part that describes each entry, and then the archive."""

import asyncio
import secrets

import msgspec

from proxy.errors import S3Error
from proxy.server.ais.errors import naming
from proxy.server.ais.names import BucketName
from proxy.server.batch.request import Batch
from proxy.server.batch.source import Missing, Source
from proxy.server.batch.window import MAX_FETCHES

Size = int | Missing


class _Described(msgspec.Struct, omit_defaults=True, gc=False):
    objname: str
    bucket: str
    provider: str
    size: int
    archpath: str = ""
    opaque: bytes | None = None
    err_msg: str = ""


class Multipart:
    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._boundary = secrets.token_hex(30)
        self.content_type = f"multipart/mixed; boundary={self._boundary}"
        self.ending = f"\r\n--{self._boundary}--\r\n".encode()

    def opening(self, sizes: list[Size], archive_type: str) -> bytes:
        """All that comes before the archive's first byte."""
        batch, uuid = self._batch, secrets.token_hex(8)
        providers = {each.provider for each in batch.entries}
        clouds = {provider: BucketName(provider=provider).cloud for provider in providers}
        out = [
            _Described(
                each.objname,
                each.bucket,
                clouds[each.provider],
                0 if isinstance(size, Missing) else size,
                each.archpath,
                each.opaque,
                (size.message or "Not found.") if isinstance(size, Missing) else "",
            )
            for each, size in zip(batch.entries, sizes, strict=True)
        ]
        filename = f"{uuid}.{batch.mime.removeprefix('.')}"
        return b"%b%b\r\n%b" % (
            self._part('name="metadata"', "application/json"),
            msgspec.json.encode({"uuid": uuid, "out": out}),
            self._part(f'name="archive"; filename="{filename}"', archive_type),
        )

    def _part(self, disposition: str, content_type: str) -> bytes:
        return (
            f"--{self._boundary}\r\nContent-Disposition: form-data; {disposition}\r\n"
            f"Content-Type: {content_type}\r\n\r\n"
        ).encode()


async def measure_from(first: int, batch: Batch, source: Source) -> list[Size]:
    """The sizes of the entries from `first` on, without their bytes. Raises `S3Error`."""
    indexes = range(first, len(batch.entries))
    waiting, sizes = iter(indexes), dict[int, Size]()

    async def work() -> None:
        for index in waiting:
            try:
                sizes[index] = await source.measure(index)
            except S3Error as error:
                raise naming(error, batch.url(index), batch.entries[index].objname) from error
            await asyncio.sleep(0)  # a hit never waits, and so would give no other request a turn

    tasks = [asyncio.create_task(work()) for _ in indexes[: MAX_FETCHES // 2]]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
    return [sizes[index] for index in indexes]
