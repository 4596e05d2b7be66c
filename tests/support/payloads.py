"""Object bodies, and the checksum headers that a store would give for them."""

import base64
import hashlib
import random
import zlib

import crc32c
import xxhash

_DIGESTS = {
    "crc32": lambda body: zlib.crc32(body).to_bytes(4),
    "crc32c": lambda body: crc32c.crc32c(body).to_bytes(4),
    "md5": lambda body: hashlib.md5(body).digest(),
    "sha1": lambda body: hashlib.sha1(body).digest(),
    "sha256": lambda body: hashlib.sha256(body).digest(),
}


def payload(size, seed=0):
    """Repeatable noise, in which a misplaced or foreign block shows."""
    return random.Random(f"{size}/{seed}").randbytes(size)


def base64_digest(algorithm, body):
    return base64.b64encode(_DIGESTS[algorithm](body)).decode()


def checksum_headers(algorithm, body):
    return {
        f"x-amz-checksum-{algorithm}": base64_digest(algorithm, body),
        "x-amz-checksum-type": "FULL_OBJECT",
    }


def xxhash_headers(body):
    return {
        "x-amz-meta-ais-cksum-type": "xxhash",
        "x-amz-meta-ais-cksum-val": xxhash.xxh64_hexdigest(body),
    }
