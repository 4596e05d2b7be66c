"""A storage account: signing in to it, and its failures in S3's terms."""

import base64
import logging
import os
import re
from collections.abc import Awaitable, Callable
from email.utils import formatdate
from typing import Any, TypeVar
from urllib.parse import urlsplit

import aiohttp
from azure.core.exceptions import (
    AzureError,
    ClientAuthenticationError,
    HttpResponseError,
    ServiceRequestTimeoutError,
    ServiceResponseTimeoutError,
)
from azure.core.pipeline.transport import AioHttpTransport
from azure.identity.aio import DefaultAzureCredential, get_bearer_token_provider
from azure.storage.blob.aio import BlobClient, BlobServiceClient, ContainerClient

from proxy.config.settings import OriginSettings
from proxy.errors import NotFoundError, OriginError, StartError
from proxy.origin.azure.shared_key import authorization
from proxy.origin.facade.cloud import no_such_bucket, refusal
from proxy.origin.protocol import Headers, ObjectRef
from proxy.origin.retry_policy import RetryPolicy
from proxy.origin.s3.reply import bad_gateway
from proxy.origin.sigv4 import encode_component, encode_path

T = TypeVar("T")

_SCOPE = "https://storage.azure.com/.default"
_CONTAINER = re.compile(r"[a-z0-9][a-z0-9-]{2,62}")
# On its way to Azure, or there, such a key would turn into another.
_UNSTABLE_KEY = re.compile(r"(^|/)\.{1,2}/|\.\Z|\\|^/")
_OURS_BY_CODE = {
    "BlobAlreadyExists": (412, "PreconditionFailed", "The key exists already."),
    "BlobArchived": (403, "InvalidObjectState", "The blob is archived."),
    "InvalidBlockList": (400, "InvalidPart", "Another write to the key discarded these parts."),
}


class Account:
    """Make it inside the running loop."""

    def __init__(self, settings: OriginSettings, policy: RetryPolicy | None = None) -> None:
        # At INFO, the library logs every request and its headers.
        logging.getLogger("azure").setLevel(logging.WARNING)
        self.policy = policy or RetryPolicy.of(settings)
        self._chain: DefaultAzureCredential | None = None
        self._transport = _transport_for(settings)
        try:
            self.service = self._connect(settings, transport=self._transport, retry_total=0)
        except ValueError:  # its text may quote the secret
            self._transport.session.detach()  # it has no connection to close
            raise StartError(
                "an Azure origin needs an account, a url or a well-formed connection_string, "
                "and either a key in base64, a SAS or https"
            ) from None
        self.url = self.service.url.partition("?")[0].rstrip("/")
        self._token = self._chain and get_bearer_token_provider(self._chain, _SCOPE)

    def container(self, name: str) -> ContainerClient:
        _check(ObjectRef(name, ""))
        return self.service.get_container_client(name)

    def blob(self, ref: ObjectRef) -> BlobClient:
        _check(ref)
        return self.service.get_blob_client(ref.bucket, ref.key)

    async def signed_read(
        self, ref: ObjectRef, method: str = "GET", conditions: Headers = ()
    ) -> tuple[str, Headers]:
        """A URL and headers that let anyone read the blob, and so must not be shown."""
        _check(ref)
        headers = [("x-ms-version", self.service.api_version), *conditions]
        query, signer = [urlsplit(self.service.url).query], self.service.credential
        if ref.version_id:
            query.append(f"versionid={encode_component(ref.version_id)}")
        url = f"{self.url}/{ref.bucket}/{encode_path(ref.key)}?{'&'.join(filter(None, query))}"
        if self._token:
            headers.append(("Authorization", f"Bearer {await _translated(self._token)}"))
        elif signer:
            headers.append(("x-ms-date", formatdate(usegmt=True)))
            name, key = signer.account_name, signer.account_key
            headers.append(("Authorization", authorization(name, key, method, url, headers)))
        return url, headers

    async def call(self, request: Callable[[], Awaitable[T]]) -> T:
        return await self.policy.persist(lambda: _translated(request))

    async def close(self) -> None:
        await self._transport.close()
        if self._chain:
            await self._chain.close()

    def _connect(self, settings: OriginSettings, **options: Any) -> BlobServiceClient:
        if settings.key:
            base64.b64decode(settings.key, validate=True)
        if settings.connection_string:
            return BlobServiceClient.from_connection_string(settings.connection_string, **options)
        if not (settings.url or settings.account):
            raise ValueError
        url = settings.url or f"https://{settings.account}.blob.core.windows.net"
        credential: Any = settings.key or settings.sas
        if settings.key and settings.account:
            credential = {"account_name": settings.account, "account_key": settings.key}
        elif not (credential or settings.anonymous):
            # Only for HTTPS, since a managed identity is on the local network and speaks HTTP.
            through = {"proxies": {"https": settings.proxy}} if settings.proxy else {}
            credential = self._chain = DefaultAzureCredential(**through)
        return BlobServiceClient(url, credential, **options)


def _transport_for(settings: OriginSettings) -> Any:
    """The library's own session would stop at 100 connections, and follow `HTTP_PROXY`."""
    session = aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        cookie_jar=aiohttp.DummyCookieJar(),
        auto_decompress=False,
        proxy=settings.proxy,
    )
    return AioHttpTransport(
        session=session,
        connection_timeout=settings.connect_timeout,
        read_timeout=settings.read_timeout,
        connection_verify=os.fspath(settings.ca_file) if settings.ca_file else True,
        connection_data_block_size=2**18,
    )


def _check(ref: ObjectRef) -> None:
    if not _CONTAINER.fullmatch(ref.bucket):
        raise no_such_bucket()
    if _UNSTABLE_KEY.search(ref.key):
        message = (
            "On Azure a key cannot begin with a slash, end in a dot, "
            "or have a backslash or a folder named . or .."
        )
        raise OriginError(400, "InvalidArgument", message)


async def _translated(request: Callable[[], Awaitable[T]]) -> T:
    try:
        return await request()
    except (AzureError, aiohttp.ClientError, TimeoutError) as error:
        raise _translate(error) from None  # the cause may quote a URL with its SAS


def _translate(error: Exception) -> OriginError:
    if isinstance(error, TimeoutError | ServiceRequestTimeoutError | ServiceResponseTimeoutError):
        return OriginError(504, "GatewayTimeout", "The origin did not answer in time.")
    code = getattr(error, "error_code", None) or ""
    code = getattr(code, "value", code)
    if isinstance(error, ClientAuthenticationError) and not code:
        return OriginError(403, "AccessDenied", "The proxy has no usable Azure credentials.")
    if not isinstance(error, HttpResponseError) or (error.status_code or 0) < 300:
        return bad_gateway(f"The exchange with the origin failed ({type(error).__name__}).")
    headers = getattr(error.response, "headers", {})
    return error_for(error.status_code or 0, code, headers.get("Retry-After"))


def error_for(status: int, code: str, retry_after: str | None = None) -> OriginError:
    if code in ("BlobNotFound", "DirectoryIsNotEmpty"):  # a directory is no object
        return NotFoundError(404, "NoSuchKey", "The specified key does not exist.")
    if code == "ContainerNotFound":
        return no_such_bucket()
    if code in _OURS_BY_CODE:
        return OriginError(*_OURS_BY_CODE[code])
    return refusal(status, code, retry_after)
