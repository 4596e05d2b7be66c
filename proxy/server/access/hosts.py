"""Our own host names, and the requests that a web page could have caused. No I/O."""

import ipaddress
from collections.abc import Mapping

from proxy.config.settings import ServerSettings
from proxy.server.access.grant import denied
from proxy.server.http.target import name_in

# Every header that `refuse_cross_site` looks for.
BROWSER_HEADERS = frozenset({"origin", "sec-fetch-site"})


class Hosts:
    def __init__(self, settings: ServerSettings) -> None:
        # The longest first, so that `s3.localhost` can be a domain and not a bucket.
        self._domains = sorted({"localhost", *settings.domains}, key=len, reverse=True)
        self._own_names = {"", settings.listen.host.lower(), *self._domains}

    def bucket_in(self, host: str) -> str:
        """The bucket that a Host header names; empty for path-style addressing."""
        name = name_in(host)
        if name not in self._own_names:
            for domain in self._domains:
                if name.endswith(f".{domain}"):
                    return name.removesuffix(f".{domain}")
        return ""

    def refuse_foreign(self, host: str) -> None:
        """A page whose own name was pointed at loopback (DNS rebinding) still sends that name."""
        name = name_in(host)
        if not (name in self._own_names or _is_loopback(name) or self.bucket_in(host)):
            raise denied(f"{name!r} is not a name of this server; add it to server.domains.")


def refuse_cross_site(headers: Mapping[str, str]) -> None:
    """Even `same-site` is refused, for it covers a page on any other port of this machine."""
    origin, host = headers.get("origin"), headers.get("host")
    is_foreign = origin not in (None, f"http://{host}", f"https://{host}")
    if is_foreign or headers.get("sec-fetch-site", "none") not in ("none", "same-origin"):
        raise denied("Without client keys, requests from other sites' web pages are refused.")


def sandbox_for(headers: Mapping[str, str]) -> list[tuple[str, str]]:
    """Headers that keep an object, shown as a page, from counting as our own site."""
    return [("Content-Security-Policy", "sandbox")] if "sec-fetch-site" in headers else []


def _is_loopback(name: str) -> bool:
    try:
        return ipaddress.ip_address(name.strip("[]")).is_loopback
    except ValueError:
        return False
