"""An origin's answer, and what it means when it is a refusal."""

import re
from collections.abc import AsyncIterator
from xml.etree import ElementTree

from proxy.errors import NotFoundError, OriginError
from proxy.origin.http.pool import Exchange
from proxy.origin.protocol import Chunk, Headers, ObjectInfo
from proxy.origin.s3 import headers

# Far above any error document, and little enough to hold for every call at once.
_DOCUMENT_LIMIT = 64 * 1024
# A region becomes part of a host name that our credentials are sent to.
_REGION = re.compile(r"[A-Za-z0-9_-]{1,63}")
_NO_SUCH_OBJECT = ("NoSuchKey", "NoSuchVersion")
# These tell of the proxy's own exchange and credentials, not of the client's request.
_PRIVATE_ELEMENTS = (
    "AWSAccessKeyId",
    "CanonicalRequest",
    "Endpoint",
    "SignatureProvided",
    "StringToSign",
    "Token",
)
_CODES_BY_STATUS = {
    400: "BadRequest",
    403: "AccessDenied",
    404: "NotFound",
    405: "MethodNotAllowed",
    412: "PreconditionFailed",
    416: "InvalidRange",
    429: "SlowDown",
    500: "InternalError",
    501: "NotImplemented",
    502: "BadGateway",
    503: "SlowDown",
    504: "GatewayTimeout",
}


class Reply:
    """Whoever holds one must close it."""

    __slots__ = ("_exchange", "_peeked", "_response", "document", "status", "was_resent")

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._response = exchange.response
        self._peeked = b""
        self.status = exchange.response.status
        self.was_resent = False
        self.document: dict[str, str] = {}  # the top-level elements, after `peek`

    @property
    def headers(self) -> Headers:
        return self._response.headers

    def describe(self, size: int, *, whole: bool = True) -> ObjectInfo:
        is_head = self._response.method == "HEAD"
        return headers.object_info(self._response.headers, size, whole=whole, may_recur=is_head)

    def header(self, name: str) -> str | None:
        return self._response.header(name)

    @property
    def length(self) -> int | None:
        return self._response.length

    @property
    def redirects(self) -> bool:
        return 300 <= self.status < 400 and self.status != 304

    @property
    def code(self) -> str | None:
        return self.document.get("Code") or self.header("x-minio-error-code")

    @property
    def region(self) -> str | None:
        """The bucket's region, if the answer names it."""
        region = self.header("x-amz-bucket-region") or self.document.get("Region")
        return region if region and _REGION.fullmatch(region) else None

    @property
    def reveals_credentials(self) -> bool:
        """S3 quotes a request that it could not verify, session token included."""
        return any(name.startswith(_PRIVATE_ELEMENTS) for name in self.document)

    async def peek(self) -> None:
        """Read the body as a short XML document, and leave it to be read again."""
        body = bytearray()
        while len(body) < _DOCUMENT_LIMIT and (data := await self.read()):
            body += data
        self._peeked = bytes(body)
        self.document = _elements(self._peeked[:_DOCUMENT_LIMIT])

    async def read(self) -> Chunk:
        if self._peeked:
            data, self._peeked = self._peeked, b""
            return data
        return await self._exchange.read()

    def take_whole(self) -> bytes | None:
        return self._response.take_whole()

    async def __aiter__(self) -> AsyncIterator[Chunk]:
        while data := await self.read():
            yield data

    def close(self) -> None:
        self._exchange.close()

    def error(self) -> OriginError:
        """What to raise for an answer that is not the one wanted."""
        if self.redirects and self.region:
            return bad_gateway(
                f"The origin's answer, {self.status}, is a redirect: the bucket is in the region "
                f"{self.region}. Give that region's endpoint as the origin's URL, or none for AWS."
            )
        if self.status < 400:
            kind = "a redirect that cannot be followed" if self.redirects else "out of turn"
            return bad_gateway(f"The origin's answer, {self.status}, is {kind}.")
        code = self.code or _CODES_BY_STATUS.get(self.status, "OriginError")
        message = self.document.get("Message") or f"The origin answered {self.status}."
        if self.status == 404 and not self.code and self._response.method == "HEAD":
            code, message = "NoSuchKey", "The specified key does not exist."
        details = {
            name: text
            for name, text in self.document.items()
            if name not in ("Code", "Message") and not name.startswith(_PRIVATE_ELEMENTS)
        }
        missing = self.status == 404 and code in _NO_SUCH_OBJECT
        return (NotFoundError if missing else OriginError)(
            self.status, code, message, details=details, headers=headers.for_error(self.headers)
        )


def bad_gateway(message: str) -> OriginError:
    return OriginError(502, "BadGateway", message)


def _elements(body: bytes) -> dict[str, str]:
    if b"<!DOCTYPE" in body:  # a gateway's HTML page, or entities to expand
        return {}
    try:
        root = ElementTree.fromstring(body.lstrip())
    except (ElementTree.ParseError, ValueError, LookupError):
        return {}
    if root.tag.lower().endswith("html"):
        return {}
    return {child.tag.rpartition("}")[2]: child.text or "" for child in root}
