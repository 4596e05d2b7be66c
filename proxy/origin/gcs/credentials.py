"""Access tokens, from a credentials file or from application default credentials."""

import asyncio
import logging
from functools import partial
from typing import Any

import google.auth
from google.auth.exceptions import GoogleAuthError, TransportError
from google.auth.transport.requests import Request
from google.oauth2 import service_account

from proxy.config.settings import OriginSettings
from proxy.errors import OriginError

log = logging.getLogger(__name__)

_SCOPES = ["https://www.googleapis.com/auth/devstorage.read_write"]


class Credentials:
    """They are looked for at first use, and again for as long as none are found."""

    def __init__(self, settings: OriginSettings) -> None:
        self.project = settings.project
        self._settings = settings
        self._found: Any = None
        self._renewal: asyncio.Future[Any] | None = None

    async def headers(self) -> list[tuple[str, str]]:
        if self._settings.anonymous:
            return []
        found = self._found
        if not (found and found.valid):
            # Shared, so that concurrent requests wait for one failure and not for one each.
            if self._renewal is None or self._renewal.done():
                self._renewal = asyncio.ensure_future(asyncio.to_thread(self._renew))
            found = await asyncio.shield(self._renewal)
        headers: dict[str, str] = {}
        found.apply(headers)
        return list(headers.items())

    def expire(self) -> None:
        self._found = None

    def _renew(self) -> Any:
        try:
            found = self._found or self._find()
            found.refresh(self._request_for(found))
        except (GoogleAuthError, OSError, ValueError) as error:
            # Only its type is reported: its text may quote a token server's answer.
            message = f"The proxy has no usable Google credentials ({type(error).__name__})."
            log.warning("%s", message)
            if isinstance(error, TransportError) or getattr(error, "retryable", False):
                raise OriginError(503, "ServiceUnavailable", message) from None
            raise OriginError(403, "AccessDenied", message) from None
        self._found = found
        return found

    def _request_for(self, found: Any) -> Any:
        # Other kinds may ask a metadata server, by HTTP, which a forward proxy cannot reach.
        is_key = isinstance(found, service_account.Credentials)
        schemes = ("http", "https") if is_key else ("https",)
        proxies = dict.fromkeys(schemes, self._settings.proxy) if self._settings.proxy else None
        return partial(Request(), timeout=self._settings.read_timeout, proxies=proxies)

    def _find(self) -> Any:
        if path := self._settings.credentials_file:
            # Its warning is about files from strangers. This one is the operator's own.
            load: Any = google.auth.load_credentials_from_file
            found, project = load(str(path), _SCOPES)
        else:
            found, project = google.auth.default(_SCOPES)
        self.project = self.project or project
        return found
