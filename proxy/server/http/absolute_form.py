"""Requests whose target is a whole URL, which RFC 9112 calls the absolute form. No I/O.

Clients send it to what they take for a forward proxy. It is only another way to spell a path and
a Host header: the host is judged as that header is, and is never connected to.
"""

import re

from aiohttp.http import RawRequestMessage
from multidict import CIMultiDict, CIMultiDictProxy

from proxy.server.http.target import name_in

# A URL with a user name in it does not match, and so is refused as a target that is not a path.
_URL = re.compile(
    r"https?://((?:[a-z0-9._~-]+|\[[0-9a-f:.]+\])(?::[0-9]*)?)([/?].*)?", re.IGNORECASE | re.ASCII
)


def in_origin_form(message: RawRequestMessage) -> RawRequestMessage:
    """The same request with a path for its target, and the URL's host in its Host header."""
    match = _URL.fullmatch(message.path)
    if match is None:
        return message
    host, rest = match.groups("")
    headers = CIMultiDict(message.headers)
    # A header that names the same host stays as it was signed, with or without its port.
    if name_in(headers.get("Host", "")) != name_in(host):
        headers["Host"] = host
    return message._replace(
        path=rest if rest.startswith("/") else f"/{rest}",
        url=message.url.relative(),
        headers=CIMultiDictProxy(headers),
    )
