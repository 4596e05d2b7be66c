"""A client key, and the two ways in which the server takes one."""

import hashlib
import hmac
import time
from dataclasses import dataclass, field

_SCOPE = ("us-east-1", "s3", "aws4_request")  # the server accepts any region


@dataclass(frozen=True)
class Key:
    access_key: str
    secret_key: str = field(repr=False)

    def __post_init__(self) -> None:
        # http.client would refuse the header, with an error that quotes the secret.
        if not (self.access_key + self.secret_key).isprintable():
            raise ValueError("The client key has a line break or another control character.")

    def bearer_headers(self) -> dict[str, bytes]:
        """For AIStore's API."""
        return {"Authorization": f"Bearer {self.access_key}:{self.secret_key}".encode()}

    def signed_headers(self, method: str, host: str, target: str, body: bytes) -> dict[str, bytes]:
        """Signature Version 4, for all else. The target must be escaped, and its query sorted."""
        now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        digest = hashlib.sha256(body).hexdigest()
        headers = {"host": host, "x-amz-content-sha256": digest, "x-amz-date": now}
        names = ";".join(headers)
        path, _, query = target.partition("?")
        lines = [f"{name}:{value}" for name, value in headers.items()]
        request = "\n".join([method, path, query, *lines, "", names, digest])
        scope = "/".join([now[:8], *_SCOPE])
        text = f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
        signature = f"AWS4{self.secret_key}".encode()
        for part in (now[:8], *_SCOPE, text):
            signature = hmac.digest(signature, part.encode(), "sha256")
        headers["Authorization"] = (
            f"AWS4-HMAC-SHA256 Credential={self.access_key}/{scope}, "
            f"SignedHeaders={names}, Signature={signature.hex()}"
        )
        return {name: value.encode() for name, value in headers.items()}
