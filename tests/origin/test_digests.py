import pytest
from botocore import httpchecksum

from proxy.errors import ChecksumError
from proxy.origin.digests import Verifier, hasher
from proxy.origin.protocol import Digest

MD5 = Digest("md5", "25f9e794323b453885f5181f1b624d0b")  # of 123456789, like the next
CRC64 = Digest("crc64nvme", "ae8b14860a799888")


@pytest.mark.parametrize("algorithm", httpchecksum._ALGORITHMS_PRIORITY_LIST)
def test_hashes_in_pieces_as_botocore_does_whole(algorithm):
    data = bytes(range(256)) * 40
    ours, theirs = hasher(algorithm), httpchecksum._CHECKSUM_CLS[algorithm]()
    for piece in (data[:7], b"", memoryview(data)[7:5000], bytearray(data[5000:])):
        ours.update(piece)
    theirs.update(data)
    assert ours.digest() == theirs.digest()


@pytest.mark.parametrize(
    ("digests", "used"), [([MD5], "md5"), ([MD5, CRC64, Digest("new", "00")], "crc64nvme")]
)
def test_the_cheapest_digest_passes_the_right_bytes_only(digests, used):
    verifier = Verifier(digests)
    verifier.update(b"123456789")
    verifier.verify()
    verifier.update(b"0")
    with pytest.raises(ChecksumError, match=used):
        verifier.verify()


def test_with_no_digest_any_bytes_pass():
    verifier = Verifier([])
    verifier.update(b"anything")
    assert verifier.verify() is None


def test_an_unknown_algorithm_is_named():
    with pytest.raises(ValueError, match="crc7"):
        hasher("crc7")
