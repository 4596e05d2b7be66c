"""The command line's client for a running server's control API."""

import http.client
import json
import os
import ssl
import time
from collections.abc import Mapping
from contextlib import closing
from hashlib import sha256
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

from proxy.config.environment import ACCESS_KEY_VARIABLE, key_in
from proxy.config.settings import KeySettings

_TIMEOUT_SECONDS = 60
_REGION = "us-east-1"  # the server takes any


class ControlError(Exception):
    """The server could not be reached, or refused. The message is one line, for the user."""


class ControlClient:
    """Built on `http.client`, which loads fast, heeds no proxy variable and follows no redirect."""

    def __init__(
        self, endpoint: str, key: KeySettings | None = None, ca_file: Path | None = None
    ) -> None:
        self._key = key
        self._ca_file = ca_file
        self._endpoint = endpoint
        self._url = urlsplit(endpoint)

    def show_props(self, bucket: str) -> Any:
        return self._call("GET", _props_path(bucket))

    def set_props(self, bucket: str, values: Mapping[str, object]) -> Any:
        return self._call("PATCH", _props_path(bucket), values)

    def reset_props(self, bucket: str) -> Any:
        return self._call("DELETE", _props_path(bucket))

    def _call(self, method: str, path: str, document: object = None) -> Any:
        body = None if document is None else json.dumps(document).encode()
        try:
            status, content = self._exchange(method, path, body)
        except ssl.SSLCertVerificationError as error:
            raise ControlError(
                f"cannot trust {self._endpoint} ({error.verify_message}); give --ca-file"
            ) from None
        except (OSError, UnicodeError, http.client.HTTPException) as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            raise ControlError(
                f"cannot reach a server at {self._endpoint} ({cause}); "
                "start `warmget serve`, or give --endpoint"
            ) from None
        return self._decode(status, content)

    def _exchange(self, method: str, path: str, body: bytes | None) -> tuple[int, bytes]:
        """Every request leaves here, with its final path, headers and body."""
        path = self._url.path + path
        headers = {"Host": self._url.netloc}
        if body is not None:
            headers["Content-Type"] = "application/json"
        if self._key:
            headers.update(_signature(self._key, method, path, headers, body or b""))
        with closing(self._connect()) as connection:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, response.read()

    def _connect(self) -> http.client.HTTPConnection:
        if self._url.scheme != "https":
            return http.client.HTTPConnection(self._url.netloc, timeout=_TIMEOUT_SECONDS)
        try:
            trust = ssl.create_default_context(cafile=self._ca_file)
        except OSError as error:
            raise ControlError(f"cannot read {self._ca_file}: {error.strerror}") from None
        return http.client.HTTPSConnection(
            self._url.netloc, timeout=_TIMEOUT_SECONDS, context=trust
        )

    def _decode(self, status: int, content: bytes) -> Any:
        try:
            answer = json.loads(content)
        except ValueError:
            answer = None
        match answer:
            case dict() if status < 300:
                return answer
            case {"message": message} if status == 403 and not self._key:
                raise ControlError(f"{message} ({ACCESS_KEY_VARIABLE} is not set.)")
            case {"message": message}:
                raise ControlError(" ".join(str(message).split()))
        raise ControlError(f"{self._endpoint} does not answer as warmget does (HTTP {status})")


def client_for(endpoint: str, ca_file: Path | None) -> ControlClient:
    """A command's client, which signs with the key in the environment if there is one."""
    return ControlClient(endpoint, key_in(os.environ), ca_file)


def _signature(
    key: KeySettings, method: str, path: str, headers: Mapping[str, str], body: bytes
) -> list[tuple[str, str]]:
    from proxy.origin import sigv4

    return sigv4.sign(
        method,
        path,
        "",
        headers.items(),
        sha256(body).hexdigest(),
        credentials=sigv4.Credentials(key.access_key, key.secret_key),
        region=_REGION,
        timestamp=sigv4.format_timestamp(int(time.time())),
    )


def _props_path(bucket: str) -> str:
    return f"/_/api/buckets/{quote(bucket, safe='')}/props"
