import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.freshness.attributes import Attributes
from proxy.freshness.normalise import from_headers

MD5, MD5_BASE64 = "0cc175b9c0f1b6a831c399e269772661", "DMF1ucDxtqgxw5niaXcmYQ=="
CRC, CRC_BASE64 = "e3069283", "4waSgw=="  # of b"123456789"
XXHASH = "d24ec4f1a98c6e5b"
COMPOSITE = {"x-amz-checksum-crc32c": CRC_BASE64, "x-amz-checksum-type": "COMPOSITE"}
CHECKSUMS = {"x-amz-checksum-crc32c": CRC_BASE64, "content-md5": MD5_BASE64}


def ais(kind, value, prefix="x-amz-meta-"):
    return {f"{prefix}ais-cksum-type": kind, f"{prefix}ais-cksum-val": value}


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({"etag": f'"{MD5.upper()}"'}, {"etag": MD5}),
        ({"etag": '"ABCD-3"'}, {"etag": "abcd-3"}),
        ({"etag": '"0x8DAB"'}, {"etag": "0x8dab"}),
        ({"etag": "CKih16GjycICEAE="}, {"etag": "CKih16GjycICEAE="}),
        ({"etag": 'W/"AB"'}, {"etag": "W/ab"}),
        ({"x-amz-version-id": "3Hl4"}, {"version": "3Hl4"}),
        ({"x-amz-version-id": "null", "x-goog-generation": "17"}, {"version": "17"}),
        ({"content-md5": MD5_BASE64}, {"md5": MD5}),
        ({"x-amz-checksum-md5": MD5_BASE64}, {"md5": MD5}),
        ({"x-goog-hash": f"crc32c={CRC_BASE64}, md5={MD5_BASE64}"}, {"crc32c": CRC, "md5": MD5}),
        ({"x-amz-checksum-crc32c": CRC_BASE64}, {"crc32c": CRC}),
        ({"x-amz-checksum-crc32c": f"{CRC_BASE64}-3"}, {"crc32c": f"{CRC}-3"}),
        (COMPOSITE | {"etag": '"ab-3"'}, {"etag": "ab-3", "crc32c": f"{CRC}-3"}),
        (CHECKSUMS | {"content-range": "bytes 0-8/9"}, {"crc32c": CRC, "md5": MD5}),
        (ais("xxhash", XXHASH.upper()), {"xxhash": XXHASH}),
        (ais("xxhash2", XXHASH, "x-amz-meta-x-amz-meta-"), {"xxhash": XXHASH}),
    ],
)
def test_each_spelling_becomes_one_form(headers, expected):
    assert from_headers(9, headers) == Attributes(9, **expected)


@pytest.mark.parametrize(
    "headers",
    [
        {"etag": '""'},
        {"etag": 'W/""'},
        {"x-amz-version-id": "null"},
        {"last-modified": "Wed, 21 Oct 2015 07:28:00 GMT"},
        {"content-md5": "é"},
        {"x-amz-checksum-crc32c": MD5_BASE64},
        {"x-amz-checksum-crc32": CRC_BASE64},
        {"x-amz-checksum-md5": MD5_BASE64, "x-amz-checksum-type": "COMPOSITE"},
        COMPOSITE,
        CHECKSUMS | {"content-range": "bytes 0-3/9"},
        ais("md5", XXHASH),
        ais("xxhash", XXHASH[1:]),
    ],
)
def test_what_is_empty_malformed_or_not_of_the_whole_object_is_absent(headers):
    assert from_headers(9, headers) == Attributes(9)


def test_an_etag_is_never_passed_off_as_a_stated_md5():
    assert from_headers(9, {"etag": MD5, "x-amz-server-side-encryption": "aws:kms"}).md5 is None


NAMES = ["etag", "x-goog-hash", "content-range", *CHECKSUMS, *COMPOSITE, *ais("", "")]


@given(st.dictionaries(st.sampled_from(NAMES), st.text()))
def test_no_header_makes_an_object_unreadable(headers):
    attributes = from_headers(9, headers)
    assert "" not in (attributes.etag, attributes.md5, attributes.crc32c, attributes.xxhash)
