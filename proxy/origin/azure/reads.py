"""HEAD and GET of a blob, on our own connections.

The library holds each answer whole in memory, at twice the CPU.
"""

from urllib.parse import urlsplit

from proxy.config.settings import OriginSettings
from proxy.errors import ObjectChangedError, OriginError
from proxy.origin.azure.client import Account, error_for
from proxy.origin.azure.properties import blob_in, etag_of
from proxy.origin.facade.cloud import Blob, invalid_range, no_such_key
from proxy.origin.facade.labels import describe
from proxy.origin.facade.retries import exchange
from proxy.origin.http.pool import Peer, Pool
from proxy.origin.protocol import Download, ObjectRef
from proxy.origin.ranges import ByteRange
from proxy.origin.s3.download import S3Download, stated_size
from proxy.origin.s3.reply import Reply, bad_gateway


class Reads:
    def __init__(self, account: Account, settings: OriginSettings) -> None:
        self._account = account
        self._pool = Pool(settings)

    async def stat(self, ref: ObjectRef, pin: str | None = None) -> Blob:
        reply, blob = await self._read("HEAD", ref, None, pin)
        reply.close()
        return blob

    async def open(self, ref: ObjectRef, byte_range: ByteRange | None, pin: str | None) -> Download:
        if byte_range and (byte_range.start < 0 or byte_range.stop == 0):
            # Azure knows no range that counts from the end.
            blob = await self.stat(ref, pin)
            span, pin = byte_range.within(blob.attributes.size), blob.pin
            if span is None:
                raise invalid_range(blob.attributes.size)
            byte_range = ByteRange(*span) if span.length else None
        reply, blob = await self._read("GET", ref, byte_range, pin)
        try:
            if byte_range and not byte_range.within(blob.attributes.size):
                raise invalid_range(blob.attributes.size)  # Azurite answers with no bytes
            download = S3Download(reply, blob.attributes.size, byte_range)
        except BaseException:
            reply.close()
            raise
        download.info = describe(blob)
        return download

    async def close(self) -> None:
        await self._pool.close()

    async def _read(
        self, method: str, ref: ObjectRef, byte_range: ByteRange | None, pin: str | None
    ) -> tuple[Reply, Blob]:
        headers = [("Range", byte_range.header())] if byte_range else []
        if pin:
            headers.append(("If-Match", etag_of(pin)))
        try:
            reply, blob = await self._account.policy.persist(
                lambda: self._attempt(method, ref, headers)
            )
        except OriginError as error:
            if pin and error.status in (404, 412, 416):
                raise ObjectChangedError from None
            if error.code == "NoSuchKey":
                raise no_such_key(ref) from None
            if error.status == 416 and byte_range:
                await self.stat(ref)  # raises if this is a directory, which has no bytes either
            raise
        if pin not in (None, blob.pin):
            reply.close()
            raise ObjectChangedError
        return reply, blob

    async def _attempt(
        self, method: str, ref: ObjectRef, headers: list[tuple[str, str]]
    ) -> tuple[Reply, Blob]:
        url, signed = await self._account.signed_read(ref, method, headers)
        address = urlsplit(url)
        peer = Peer(address.scheme, address.netloc)
        target = f"{address.path}?{address.query}".removesuffix("?")
        headers = [("Host", peer.host), *signed]
        reply = await exchange(self._pool, method, peer, target, headers)
        try:
            if reply.status not in (200, 206):
                code = reply.header("x-ms-error-code") or ""
                raise error_for(reply.status, code, reply.header("Retry-After"))
            if reply.header("x-ms-resource-type") == "directory":
                raise no_such_key(ref)
            if (size := stated_size(reply)) is None:
                raise bad_gateway("The origin does not say how large the object is.")
            return reply, blob_in(ref.key, size, reply)
        except BaseException:
            reply.close()
            raise
