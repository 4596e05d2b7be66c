"""Calls to a cluster's native API, which wants a bucket's provider as well as its name."""

import time
from collections.abc import Mapping
from contextlib import closing
from typing import TypeVar

import msgspec

from proxy.errors import BrokenBodyError, OriginError
from proxy.origin.ais.client import AisClient
from proxy.origin.facade.cloud import no_such_bucket
from proxy.origin.protocol import ObjectRef
from proxy.origin.retry_policy import Retries
from proxy.origin.s3.page import MAX_PAGE_BYTES
from proxy.origin.s3.recent import RecentBuckets
from proxy.origin.s3.reply import Reply, bad_gateway
from proxy.origin.s3.request import Request
from proxy.origin.sigv4 import canonical_query

T = TypeVar("T")

OWN_PROVIDER = "ais"
_PROVIDERS = (OWN_PROVIDER, "aws", "gcp", "azure", "oci")
# Only the buckets that the cluster already knows, so that it asks no cloud.
_PRESENT = {"presence": "2"}
# A name can be given up and taken under another provider.
_PLACE_SECONDS = 60.0


class _Namespace(msgspec.Struct, frozen=True):
    uuid: str = ""
    name: str = ""


class Place(msgspec.Struct, frozen=True):
    """A bucket, as the cluster lists it."""

    name: str
    provider: str
    namespace: _Namespace = _Namespace()

    @property
    def query(self) -> dict[str, str]:
        uuid, name = self.namespace.uuid, self.namespace.name
        namespace = {"namespace": f"@{uuid}#{name}"} if uuid or name else {}
        return {"provider": self.provider, **namespace}


class _Properties(msgspec.Struct):
    backend_bck: Place = Place("", "")


class Native:
    """`client` has `/v1` as its root."""

    def __init__(self, client: AisClient) -> None:
        self._client = client
        self._via = ("Via", client.via)
        self._places: RecentBuckets[tuple[Place, float]] = RecentBuckets()

    async def place_of(self, bucket: str) -> Place:
        known = self._places.get(bucket)
        if known and time.monotonic() < known[1]:
            return known[0]
        place = await self._find(bucket)
        self._places.put(bucket, (place, time.monotonic() + _PLACE_SECONDS))
        return place

    async def has_backend(self, bucket: str) -> bool:
        """Not remembered, since a bucket of the cluster's own can be given one at any time."""
        place = await self.place_of(bucket)
        if place.provider != OWN_PROVIDER or place.namespace.uuid:
            return True
        reply = await self._head("buckets", bucket, place.query)
        if reply.status != 200:
            raise no_such_bucket() if reply.status == 404 else reply.error()
        try:
            text = reply.header("Ais-Bucket-Props") or ""
            return bool(msgspec.json.decode(text, type=_Properties).backend_bck.name)
        except (msgspec.DecodeError, UnicodeError):
            raise bad_gateway("The cluster does not give the bucket's properties.") from None

    async def head(self, ref: ObjectRef, *, latest: bool = False) -> Reply:
        query = (await self.place_of(ref.bucket)).query | ({"latest-ver": "true"} if latest else {})
        return await self._head("objects", f"{ref.bucket}/{ref.key}", query)

    async def listing(
        self, bucket: str, query: Mapping[str, str], options: object, kind: type[T]
    ) -> T:
        """The answer to the action `list`: of a bucket's objects, or with no bucket, of buckets."""
        body = msgspec.json.encode({"action": "list", "value": options})
        headers = [self._via, ("Content-Type", "application/json")]
        headers.append(("Content-Length", str(len(body))))
        request = Request("GET", "buckets", bucket, canonical_query(query.items()), headers, body)
        retries = Retries(self._client.policy)
        while True:
            try:
                return await self._document(request, kind)
            except BrokenBodyError as error:
                if not retries.allow(error):
                    raise
            await retries.pause()

    async def close(self) -> None:
        await self._client.close()

    async def _find(self, bucket: str) -> Place:
        try:
            places = await self.listing("", _PRESENT, None, list[Place])
        except OriginError as error:
            if error.status not in (401, 403):
                raise
            return await self._probe(bucket, error)
        named = [place for place in places if place.name == bucket]
        if not named:
            raise no_such_bucket()
        if len(named) > 1:
            raise bad_gateway(f"The cluster has {len(named)} buckets that are named {bucket!r}.")
        return named[0]

    async def _probe(self, bucket: str, refusal: OriginError) -> Place:
        """A token may be good for a bucket without the right to list all buckets."""
        for provider in _PROVIDERS:
            query = {"provider": provider, "dont_add_remote_bck_md": "true", **_PRESENT}
            if (await self._head("buckets", bucket, query)).status == 200:
                return Place(bucket, provider)
        raise refusal

    async def _head(self, kind: str, path: str, query: Mapping[str, str]) -> Reply:
        request = Request("HEAD", kind, path, canonical_query(query.items()), [self._via])
        reply = await self._client.send(request)
        reply.close()
        return reply

    async def _document(self, request: Request, kind: type[T]) -> T:
        body = bytearray()
        with closing(await self._client.send(request)) as reply:
            async for chunk in reply:
                body += chunk
                if len(body) > MAX_PAGE_BYTES:
                    raise bad_gateway("The cluster's listing has a page that is far too long.")
        if reply.status == 404 and request.key:
            raise no_such_bucket()
        if reply.status != 200:
            raise reply.error()
        try:
            return msgspec.json.decode(body, type=kind, strict=False)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise bad_gateway(f"The cluster's listing cannot be read: {error}.") from None
