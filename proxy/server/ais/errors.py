"""Failures in AIStore's error format."""

import json

from aiohttp import web

from proxy.errors import RequestError, S3Error

_MAX_HEADER_CHARACTERS = 400


def unsupported(what: str) -> RequestError:
    """501 is the one status from 500 to 504 that the SDK does not retry."""
    return RequestError(501, "NotImplemented", f"warmget does not support {what}.")


def naming(error: S3Error, bucket_url: str, key: str) -> S3Error:
    """The SDK picks its exception by the first URL in the message, and whether that has a key."""
    url = f"{bucket_url}/{key}" if key and error.code != "NoSuchBucket" else bucket_url
    return S3Error(error.status, error.code, f"{url}: {error.message}", headers=error.headers)


def ais_error(error: S3Error) -> web.Response:
    document = {"message": error.message, "status": error.status}
    # The answer to a HEAD has no body to say why.
    brief = json.dumps(document | {"message": error.message[-_MAX_HEADER_CHARACTERS:]})
    headers = {**error.headers, "Ais-Error": brief}
    return web.json_response(document, status=error.status, headers=headers)
