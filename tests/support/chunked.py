"""`aws-chunked` uploads, framed and signed with none of the proxy's own code."""

import hashlib
import hmac
import time
from urllib.parse import urlsplit

from tests.support.payloads import base64_digest

SIGNED = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
SIGNED_TRAILER = f"{SIGNED}-TRAILER"
UNSIGNED_TRAILER = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"
ACCESS_KEY, SECRET_KEY = "uploader", "the-uploaders-secret"
KEYS = {"uploader": {"access_key": ACCESS_KEY, "secret_key": SECRET_KEY}}


def _hash(data):
    return hashlib.sha256(data).hexdigest()


class _Signer:
    def __init__(self):
        self.timestamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self.scope = f"{self.timestamp[:8]}/us-east-1/s3/aws4_request"
        self._previous = []
        self._key = f"AWS4{SECRET_KEY}".encode()
        for part in self.scope.split("/"):
            self._key = hmac.digest(self._key, part.encode(), "sha256")

    def sign(self, kind, *hashes):
        lines = [f"AWS4-HMAC-SHA256{kind}", self.timestamp, self.scope, *self._previous, *hashes]
        self._previous = [hmac.digest(self._key, "\n".join(lines).encode(), "sha256").hex()]
        return self._previous[0]

    def authorization(self, path, headers):
        names = sorted(headers)
        lines = "".join(f"{name}:{headers[name]}\n" for name in names)
        parts = ["PUT", path, "", lines, ";".join(names), headers["x-amz-content-sha256"]]
        signature = self.sign("", _hash("\n".join(parts).encode()))
        return (
            f"AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{self.scope}, "
            f"SignedHeaders={';'.join(names)}, Signature={signature}"
        )


def chunked_put(url, path, payload, form, algorithm=None, *, checksum=None, coding="aws-chunked"):
    """The headers and the body of a PUT. `checksum` replaces the true one."""
    signer = _Signer()
    headers = {
        "host": urlsplit(url).netloc,
        "content-encoding": coding,
        "x-amz-content-sha256": form,
        "x-amz-date": signer.timestamp,
        "x-amz-decoded-content-length": str(len(payload)),
    }
    if algorithm:
        headers["x-amz-trailer"] = f"x-amz-checksum-{algorithm}"
    headers["authorization"] = signer.authorization(path, headers)

    def size_line(chunk):
        extension = f";chunk-signature={signer.sign('-PAYLOAD', _hash(b''), _hash(chunk))}"
        return f"{len(chunk):x}{'' if form == UNSIGNED_TRAILER else extension}\r\n".encode()

    chunks = [payload[start : start + 2**16] for start in range(0, len(payload), 2**16)]
    body = b"".join(size_line(chunk) + chunk + b"\r\n" for chunk in chunks) + size_line(b"")
    if algorithm:
        line = f"x-amz-checksum-{algorithm}:{checksum or base64_digest(algorithm, payload)}"
        body += f"{line}\r\n".encode()
        if form == SIGNED_TRAILER:
            signature = signer.sign("-TRAILER", _hash(f"{line}\n".encode()))
            body += f"x-amz-trailer-signature:{signature}\r\n".encode()
    return headers, body + b"\r\n"
