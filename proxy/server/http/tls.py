"""The listener's certificate."""

import ssl
from typing import NoReturn

from proxy.config.settings import ServerSettings
from proxy.errors import StartError


def tls_context(settings: ServerSettings) -> ssl.SSLContext | None:
    """None for plain HTTP. Raises `StartError`."""
    if settings.tls_cert is None:
        return None
    files = " and ".join(str(path) for path in (settings.tls_cert, settings.tls_key) if path)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key, _refuse_passphrase)
    except ssl.SSLError:
        raise StartError(f"{files}: not a PEM certificate and its private key") from None
    except OSError as error:
        raise StartError(f"cannot read {files}: {error.strerror}") from None
    return context


def _refuse_passphrase() -> NoReturn:
    """Without this callback, OpenSSL would wait for a password on the terminal."""
    raise StartError("server.tls_key has a passphrase; give a decrypted key")
