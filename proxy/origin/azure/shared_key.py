"""Signs a read with the account's key. No I/O and no clock.

A SAS made from the key would do as well, but an account's policy may refuse it for its dates.
"""

import base64
import hmac
from urllib.parse import parse_qsl, urlsplit

from proxy.origin.protocol import Headers

# In the order in which they are signed.
_STANDARD_HEADERS = (
    *("content-encoding", "content-language", "content-length", "content-md5", "content-type"),
    *("date", "if-modified-since", "if-match", "if-none-match", "if-unmodified-since", "range"),
)


def authorization(account: str, key: str, method: str, url: str, headers: Headers) -> str:
    address, values = urlsplit(url), {name.lower(): value for name, value in headers}
    lines = [
        method,
        *(values.get(name, "") for name in _STANDARD_HEADERS),
        *(f"{name}:{values[name]}" for name in sorted(values) if name.startswith("x-ms-")),
        f"/{account}{address.path}",
        *(f"{name}:{value}" for name, value in sorted(parse_qsl(address.query))),
    ]
    text = "\n".join(lines).encode(errors="surrogateescape")
    signature = hmac.digest(base64.b64decode(key), text, "sha256")
    return f"SharedKey {account}:{base64.b64encode(signature).decode()}"
