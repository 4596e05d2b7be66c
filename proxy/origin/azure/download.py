"""A download as a run of pinned ranges, since the library holds each answer whole in memory."""

from proxy.errors import BrokenBodyError, NotFoundError, ObjectChangedError, OriginError
from proxy.origin.azure.client import Account
from proxy.origin.azure.properties import blob_from, precondition
from proxy.origin.facade.cloud import Blob
from proxy.origin.facade.labels import describe
from proxy.origin.protocol import Chunk, ObjectRef
from proxy.origin.ranges import Span

STEP_BYTES = 2**23


class AzureDownload:
    def __init__(
        self, account: Account, ref: ObjectRef, blob: Blob, span: Span, first: bytes
    ) -> None:
        self.info = describe(blob)
        self.span = span
        self._account = account
        self._ref = ref
        self._held = first
        self._position = span.start

    async def read(self) -> Chunk:
        data, self._held = self._held, b""
        if not data and self._position < self.span.stop:
            try:
                _, data = await fetch(
                    self._account, self._ref, self._position, self.span.stop, self.info.pin
                )
            except OriginError as error:
                if error.status < 500 or isinstance(error, ObjectChangedError):
                    raise
                raise BrokenBodyError(error.message) from None
        self._position += len(data)
        return data

    def close(self) -> None:
        self._held = b""


async def fetch(
    account: Account, ref: ObjectRef, start: int, stop: int | None, pin: str | None
) -> tuple[Blob, bytes]:
    """One step's worth of bytes from `start`, as they are stored."""
    length = STEP_BYTES if stop is None else min(stop - start, STEP_BYTES)

    async def request() -> tuple[Blob, bytes]:
        answer = await account.blob(ref).download_blob(
            start, length, version_id=ref.version_id or None, decompress=False, **precondition(pin)
        )
        size = int((answer.properties.content_range or "").rpartition("/")[2])
        data = await answer.readall()
        if len(data) != min(length, size - start):
            raise BrokenBodyError("The origin's answer does not have the length asked for.")
        return blob_from(answer.properties, size), data

    try:
        blob, data = await account.call(request)
    except OriginError as error:
        if pin and (isinstance(error, NotFoundError) or error.status in (412, 416)):
            raise ObjectChangedError from None
        raise
    if pin not in (None, blob.pin):
        raise ObjectChangedError
    return blob, data
