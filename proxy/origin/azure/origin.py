"""The facade's `Cloud` over azure-storage-blob."""

import secrets
from collections.abc import AsyncIterable, AsyncIterator, Sequence
from datetime import datetime
from functools import partial
from typing import Any

from azure.storage.blob import BlobBlock

from proxy.config.settings import OriginSettings
from proxy.errors import NotFoundError, OriginError
from proxy.origin.azure import blocks
from proxy.origin.azure.client import Account
from proxy.origin.azure.listing import Lister
from proxy.origin.azure.properties import label_options, make_blob, pin_of, precondition
from proxy.origin.azure.reads import Reads
from proxy.origin.digests import hasher
from proxy.origin.facade.bodies import in_blocks
from proxy.origin.facade.cloud import Blob, Labels, Page, Part, Query
from proxy.origin.facade.origin import CloudOrigin
from proxy.origin.protocol import Download, ObjectRef
from proxy.origin.ranges import ByteRange
from proxy.origin.retry_policy import RetryPolicy


class AzureOrigin(CloudOrigin):
    def __init__(
        self, settings: OriginSettings, via: str, policy: RetryPolicy | None = None
    ) -> None:
        super().__init__(Azure(settings, policy))

    def pin_for(self, etag: str) -> str | None:
        return pin_of(etag) if etag else None


class Azure:
    def __init__(self, settings: OriginSettings, policy: RetryPolicy | None = None) -> None:
        self._account = Account(settings, policy)
        self._reads = Reads(self._account, settings)
        self._lister = Lister(self._account)
        self.name = f"az:{self._account.url}"

    async def stat(self, ref: ObjectRef) -> Blob:
        return await self._reads.stat(ref)

    async def open(self, ref: ObjectRef, byte_range: ByteRange | None, pin: str | None) -> Download:
        return await self._reads.open(ref, byte_range, pin)

    async def page(self, bucket: str, query: Query, token: str = "") -> Page:
        return await self._lister.page(bucket, query, token)

    async def buckets(self) -> dict[str, datetime]:
        async def request() -> dict[str, datetime]:
            containers = self._account.service.list_containers()
            return {each.name: each.last_modified async for each in containers}

        return await self._account.call(request)

    async def keeps_versions(self, bucket: str) -> bool | None:
        return None  # a setting of the account, which only the management API shows

    async def put(
        self, ref: ObjectRef, body: AsyncIterable[bytes], labels: Labels, condition: str | None
    ) -> Blob:
        client, pieces = self._account.blob(ref), in_blocks(body)
        first, is_all = await anext(pieces)
        if not is_all:
            return await self._put_in_blocks(ref, _resumed(first, pieces), labels, condition)
        md5 = hasher("md5")
        md5.update(first)
        options = label_options(labels, md5.digest()) | precondition(condition)
        done = await self._account.call(
            lambda: client.upload_blob(first, overwrite=True, **options)
        )
        return _written(ref, len(first), md5.digest(), labels, done)

    async def delete(self, ref: ObjectRef, condition: str | None = None) -> None:
        await self._account.call(
            partial(self._account.blob(ref).delete_blob, **precondition(condition))
        )

    async def put_part(
        self, ref: ObjectRef, upload: str, number: int, body: AsyncIterable[bytes]
    ) -> str:
        return (await blocks.stage(self._account, ref, upload, number, in_blocks(body))).md5.hex()

    async def join(
        self,
        ref: ObjectRef,
        upload: str,
        parts: Sequence[Part],
        labels: Labels,
        condition: str | None,
    ) -> Blob:
        try:
            listed = await self._account.call(
                partial(self._account.blob(ref).get_block_list, "all")
            )
        except NotFoundError:
            listed = [], []
        # Committed ones count too, for a client that repeats a completion whose answer it lost.
        sizes = {block.id: block.size for kind in listed for block in kind}
        ids = blocks.ids_of(upload, parts, sizes)
        done = await self._commit(ref, ids, label_options(labels, None) | precondition(condition))
        return _written(ref, sum(sizes.get(each, 0) for each in ids), None, labels, done)

    async def close(self) -> None:
        await self._reads.close()
        await self._account.close()

    async def _put_in_blocks(
        self,
        ref: ObjectRef,
        pieces: AsyncIterable[tuple[bytes, bool]],
        labels: Labels,
        condition: str | None,
    ) -> Blob:
        staged = await blocks.stage(self._account, ref, secrets.token_hex(8), 0, pieces)
        options = label_options(labels, staged.md5) | precondition(condition)
        try:
            done = await self._commit(ref, staged.ids, options)
        except OriginError as error:
            if error.code != "InvalidPart":
                raise
            # We no longer have the bytes, but the client does, and every SDK retries a 500.
            message = "Another write to the key discarded this one's blocks: send it again."
            raise OriginError(500, "InternalError", message) from None
        return _written(ref, staged.size, staged.md5, labels, done)

    async def _commit(
        self, ref: ObjectRef, ids: list[str], options: dict[str, Any]
    ) -> dict[str, Any]:
        listed, client = [BlobBlock(each) for each in ids], self._account.blob(ref)
        return await self._account.call(lambda: client.commit_block_list(listed, **options))


def _written(
    ref: ObjectRef, size: int, md5: bytes | None, labels: Labels, answer: dict[str, Any]
) -> Blob:
    facts = answer["etag"], answer.get("version_id"), answer["last_modified"]
    return make_blob(ref.key, size, md5, labels, *facts)


async def _resumed(
    first: bytes, rest: AsyncIterable[tuple[bytes, bool]]
) -> AsyncIterator[tuple[bytes, bool]]:
    yield first, False
    async for each in rest:
        yield each
