"""Gets a request to the JSON API answered: with a live token, with retries."""

from collections.abc import Mapping
from contextlib import closing, suppress
from typing import TypeVar
from urllib.parse import urlsplit

import msgspec

from proxy.config.settings import OriginSettings
from proxy.errors import NotFoundError, OriginError
from proxy.origin.facade.cloud import refusal
from proxy.origin.facade.retries import exchange
from proxy.origin.gcs.credentials import Credentials
from proxy.origin.gcs.resources import Failure, Refusal
from proxy.origin.http.pool import Peer, Pool
from proxy.origin.protocol import Headers
from proxy.origin.retry_policy import RetryPolicy
from proxy.origin.s3.reply import Reply, bad_gateway
from proxy.origin.sigv4 import canonical_query, encode_component

T = TypeVar("T")

JSON = ("Content-Type", "application/json")
UPLOAD_GOES_ON = 308

_GOOGLE = "https://storage.googleapis.com"
_MAX_DOCUMENT_BYTES = 2**25


class UnclearNotFoundError(OriginError):
    """A 404 that does not say whether it is the object or its bucket that is missing."""

    def __init__(self) -> None:
        super().__init__(404, "NotFound", "The origin answered 404.")


class Client:
    def __init__(
        self, settings: OriginSettings, via: str, policy: RetryPolicy | None = None
    ) -> None:
        self.url = settings.url or _GOOGLE
        self.credentials = Credentials(settings)
        self._address = urlsplit(self.url)
        self._headers = [("Host", self._address.netloc), ("Via", f"1.1 {via}")]
        self._policy = policy or RetryPolicy.of(settings)
        self._pool = Pool(settings)
        self._payer = {"userProject": settings.project or ""} if settings.requester_pays else {}

    async def send(
        self,
        method: str,
        path: str,
        query: Mapping[str, str],
        headers: Headers = (),
        body: bytes = b"",
    ) -> Reply:
        """A successful answer, which the caller must close."""
        target = self._target(path, query)
        return await self._policy.persist(lambda: self._attempt(method, target, headers, body))

    async def ask(
        self, kind: type[T], path: str, query: Mapping[str, str], posted: object = None
    ) -> T:
        """GET a document, or POST one for another. An answer that is cut off is asked for again."""
        method, body = ("GET", b"") if posted is None else ("POST", msgspec.json.encode(posted))
        target = self._target(path, query)

        async def attempt() -> T:
            with closing(
                await self._attempt(method, target, [JSON] if body else [], body)
            ) as reply:
                return await decode(reply, kind)

        return await self._policy.persist(attempt)

    async def close(self) -> None:
        await self._pool.close()

    def _target(self, path: str, query: Mapping[str, str]) -> str:
        query = {**query, **self._payer} if self._payer else query
        given = canonical_query((name, value) for name, value in query.items() if value)
        return f"{self._address.path}{path}?{given}".removesuffix("?")

    async def _attempt(self, method: str, target: str, headers: Headers, body: bytes) -> Reply:
        reply = await self._exchange(method, target, headers, body)
        if reply.status == 401:  # the token may have been revoked before its time
            reply.close()
            self.credentials.expire()
            reply = await self._exchange(method, target, headers, body)
        if reply.status < 300 or (reply.status, method) == (UPLOAD_GOES_ON, "PUT"):
            return reply
        with closing(reply):
            raise await _error_in(reply)

    async def _exchange(self, method: str, target: str, headers: Headers, body: bytes) -> Reply:
        peer = Peer(self._address.scheme, self._address.netloc)
        headers = [*self._headers, *await self.credentials.headers(), *headers]
        return await exchange(self._pool, method, peer, target, headers, body)


async def decode(reply: Reply, kind: type[T]) -> T:
    body = bytearray()
    async for chunk in reply:
        body += chunk
        if len(body) > _MAX_DOCUMENT_BYTES:
            raise bad_gateway("The origin's answer is too long.")
    try:
        return msgspec.json.decode(body, type=kind, strict=False)
    except msgspec.DecodeError as error:
        raise bad_gateway(f"The origin's answer is malformed: {error}.") from None


async def _error_in(reply: Reply) -> OriginError:
    failure = Failure()
    with suppress(OriginError):  # the status stands without the body
        failure = (await decode(reply, Refusal)).error
    if reply.status != 404:
        reason = failure.errors[0].reason if failure.errors else ""
        return refusal(reply.status, reason, reply.header("Retry-After"))
    if (failure.message or "").startswith("No such object"):
        return NotFoundError(404, "NoSuchKey", "The specified key does not exist.")
    return UnclearNotFoundError()


def bucket_path(bucket: str) -> str:
    return f"/storage/v1/b/{_segment(bucket)}"


def object_path(bucket: str, key: str) -> str:
    return f"{bucket_path(bucket)}/o/{_segment(key)}"


def _segment(name: str) -> str:
    if name in (".", ".."):  # as part of a path, it would name something else
        raise OriginError(400, "InvalidArgument", f"GCS allows no name {name!r}.")
    return encode_component(name)
