"""A whole download is held to the origin's own checksum, and to nothing less certain."""

import pytest

from tests.support.payloads import base64_digest, checksum_headers, payload, xxhash_headers
from tests.support.script import ShortBody, WrongChecksum
from tests.support.world import BLOCK

BODY = payload(3 * BLOCK + 5)
ALGORITHMS = ("crc32", "crc32c", "sha1", "sha256")
CHECKSUMS = {name: checksum_headers(name, BODY) for name in ALGORITHMS} | {
    "content-md5": {"Content-MD5": base64_digest("md5", BODY)},
    "x-goog-hash": {"x-goog-hash": f"crc32c={base64_digest('crc32c', BODY)}"},
}


def failed(response):
    return response.status >= 500 or not response.complete


@pytest.mark.parametrize("kind", CHECKSUMS)
def test_a_download_that_fails_its_checksum_fails_the_read_and_caches_nothing(world, kind):
    world.put("key", BODY, CHECKSUMS[kind])
    world.origin.fail(WrongChecksum())
    assert failed(world.get("key"))
    assert world.get_range("key", 0, 10).served == ("MISS", BODY[:10])
    assert world.get("key").served[1] == BODY


def test_a_small_download_that_fails_its_checksum_fails_the_read(world):
    world.put("key", b"body", checksum_headers("crc32c", b"body"))
    world.origin.fail(WrongChecksum())
    assert failed(world.get("key"))
    assert world.get("key").served == ("MISS", b"body")


def test_a_failed_checksum_fails_everyone_who_shares_the_download(world):
    world.put("key", BODY, CHECKSUMS["crc32c"])
    world.origin.fail(WrongChecksum())
    download = world.origin.hold_body(at=2 * BLOCK)
    readers = [world.begin_get("key") for _ in range(3)]
    for reader in readers:
        reader.read(BLOCK)
    download.release()
    assert [reader.finish().complete for reader in readers] == [False] * 3


def test_a_resumed_download_is_still_checked_as_a_whole(make_world):
    world = make_world(origin={"retries": 1})
    world.put("key", BODY, CHECKSUMS["crc32c"])
    world.origin.fail(ShortBody(after=BLOCK + 7))
    world.origin.fail(WrongChecksum(), nth=2)
    assert failed(world.get("key"))
    assert world.get("key").served == ("MISS", BODY)


def test_an_object_too_large_to_cache_is_checked_too(make_world):
    world = make_world(cache={"size": 2**20})
    body = payload(2**21)
    world.put("key", body, checksum_headers("crc32c", body))
    world.origin.fail(WrongChecksum())
    assert failed(world.get("key"))
    assert world.get("key").served == ("BYPASS", body)


def test_a_reader_who_joins_a_bad_download_at_its_last_byte_is_failed_too(world):
    world.put("key", BODY, CHECKSUMS["crc32c"])
    world.origin.fail(WrongChecksum())
    download = world.origin.hold_body(at=len(BODY) - 1)
    first = world.begin_get("key")
    first.read(3 * BLOCK)
    first.close()
    late = world.begin_get("key")
    late.read(BLOCK)
    download.release()
    assert not late.finish().complete
    assert world.get("key").served == ("MISS", BODY)


def test_downloads_go_unchecked_when_validate_cold_get_is_off(world):
    world.set_props({"checksum.validate_cold_get": False})
    world.put("key", BODY, checksum_headers("crc32c", b"other bytes"))
    assert world.get("key").served == ("MISS", BODY)
    assert world.get("key").served == ("HIT", BODY)


@pytest.mark.parametrize(
    "headers",
    [
        {"ETag": f'"{"0" * 32}"'},
        {"ETag": f'"{"0" * 32}-3"'},
        {"ETag": f'"{"0" * 32}"', "x-amz-server-side-encryption": "aws:kms"},
        {"ETag": '"0x8DC1234ABCD5678"'},
        {"x-amz-checksum-crc32c": "AAAAAA==-3", "x-amz-checksum-type": "COMPOSITE"},
        xxhash_headers(b"bytes that were since replaced"),
    ],
    ids=["not an md5", "multipart", "kms", "azure", "composite", "outlived xxhash"],
)
def test_what_is_not_a_checksum_of_the_whole_never_fails_a_download(world, headers):
    world.warm("key", BODY, headers)
    assert world.get("key", "latest").served == ("VALIDATED", BODY)
