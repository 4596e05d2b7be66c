"""The command line's client for a running server's control API."""

import http.client
import json
from collections.abc import Mapping
from contextlib import closing
from typing import Any
from urllib.parse import quote, urlsplit

_TIMEOUT_SECONDS = 60


class ControlError(Exception):
    """The server could not be reached, or refused. The message is one line, for the user."""


class ControlClient:
    """Built on `http.client`, which loads fast, heeds no proxy variable and follows no redirect."""

    def __init__(self, endpoint: str) -> None:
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
        except (OSError, UnicodeError, http.client.HTTPException) as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            raise ControlError(
                f"cannot reach a server at {self._endpoint} ({cause}); "
                "start `warmget serve`, or give --endpoint"
            ) from None
        return self._decode(status, content)

    def _exchange(self, method: str, path: str, body: bytes | None) -> tuple[int, bytes]:
        """Every request leaves here, with its final path, headers and body."""
        headers = {} if body is None else {"Content-Type": "application/json"}
        secure = self._url.scheme == "https"
        connect = http.client.HTTPSConnection if secure else http.client.HTTPConnection
        with closing(connect(self._url.netloc, timeout=_TIMEOUT_SECONDS)) as connection:
            connection.request(method, self._url.path + path, body, headers)
            response = connection.getresponse()
            return response.status, response.read()

    def _decode(self, status: int, content: bytes) -> Any:
        try:
            answer = json.loads(content)
        except ValueError:
            answer = None
        match answer:
            case dict() if status < 300:
                return answer
            case {"message": message}:
                raise ControlError(" ".join(str(message).split()))
        raise ControlError(f"{self._endpoint} does not answer as warmget does (HTTP {status})")


def _props_path(bucket: str) -> str:
    return f"/_/api/buckets/{quote(bucket, safe='')}/props"
