"""A browser cannot sign. So the page, and nothing else, takes a key's pair by HTTP Basic."""

import base64
import time

from proxy.errors import RequestError
from proxy.server.access.claim import SIGNATURE_PARAMETER, Message
from proxy.server.access.gate import Gate
from proxy.server.access.grant import Grant

_CHALLENGE = {"WWW-Authenticate": 'Basic realm="warmget", charset="UTF-8"'}


def admit_viewer(gate: Gate, message: Message) -> Grant:
    """Raises `RequestError`: with keys, the 401 that makes a browser ask, or ask again."""
    scheme, _, encoded = message.headers.get("authorization", "").partition(" ")
    is_basic = scheme.lower() == "basic"
    is_signed = (scheme and not is_basic) or SIGNATURE_PARAMETER in dict(message.query)
    if is_signed or not gate.keyring:
        grant = gate.admit(message, time.time()).grant
        grant.require_admin()
        return grant
    try:
        token = base64.b64decode(encoded).decode()  # ACCESS_KEY:SECRET_KEY, as a bearer's is
        bearer = message._replace(headers={"authorization": f"Bearer {token}"})
        grant = gate.admit_bearer(bearer, time.time())
        grant.require_admin()
    except (ValueError, RequestError):
        text = "Log in with an admin key: its access key as the user, its secret as the password."
        raise RequestError(401, "Unauthorized", text, headers=_CHALLENGE) from None
    return grant
