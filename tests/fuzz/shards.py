"""Targets that hold our reading of a shard against the standard library's."""

import asyncio
import contextlib
import io
import tarfile
import zipfile
import zlib
from unittest import mock

from proxy.archives.bodies import refusal, unpack
from proxy.archives.cursor import Cursor
from proxy.archives.index import Index, build_index
from proxy.archives.model import ShardError, clean_name
from proxy.archives.tar import BLOCK, parse_tar
from proxy.archives.zip import parse_zip
from proxy.cache.outcome import Outcome
from proxy.cache.reading.body import HeldBody
from proxy.cache.reading.read import Read
from proxy.origin.ranges import Span
from tests.support.shards import tar_of, zip_of

_MEMBERS = {"./a": b"first", "d/" * 60 + "é": b"second" * 30}
TARS = [
    tar_of(_MEMBERS, format).rstrip(b"\0") + bytes(3 * BLOCK)
    for format in (tarfile.USTAR_FORMAT, tarfile.GNU_FORMAT, tarfile.PAX_FORMAT)
]
ZIPS = [zip_of(_MEMBERS), zip_of(_MEMBERS, zipfile.ZIP_DEFLATED)]
with mock.patch.multiple(zipfile, ZIP64_LIMIT=30, ZIP_FILECOUNT_LIMIT=1):
    ZIPS.append(zip_of(_MEMBERS, zipfile.ZIP_DEFLATED))


def tar(data):
    # A header's checksum would keep nearly all damage from the code behind it.
    _check_tar(_with_true_checksums(data))
    return _check_tar(data)


def zip_(data):
    ours = _read(parse_zip, data)
    refusals = zipfile.BadZipFile, zlib.error, NotImplementedError, ValueError, EOFError
    with contextlib.suppress(*refusals), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if ours is not None:
            for info in archive.infolist():
                name = clean_name(info.orig_filename.encode())
                if name in ours and info.filename == info.orig_filename:
                    assert ours.pop(name) == archive.read(info)
        return ours is not None
    return False


def _check_tar(data):
    ours = _read(parse_tar, data)
    if ours is None:
        return False
    with (
        contextlib.suppress(tarfile.TarError, ValueError),
        tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive,
    ):
        for info in archive:
            name = clean_name(info.name.encode(errors="surrogateescape"))
            if info.isfile() and name in ours:
                assert ours.pop(name) == archive.extractfile(info).read()
    return True


def _with_true_checksums(data):
    blocks = [data[start : start + BLOCK] for start in range(0, len(data), BLOCK)]
    for place, block in enumerate(blocks):
        if b"ustar" in block[250:270]:
            total = sum(block[:148] + b" " * 8 + block[156:])
            blocks[place] = block[:148] + b"%06o\0 " % total + block[156:]
    return b"".join(blocks)


def _read(parse, data):
    """Every member's bytes by its name; None if the shard or any of them is refused."""
    try:
        members = _run(parse(len(data)), data, forwards=parse is parse_tar)
        index = Index(_run(build_index(members), b"").content)
        assert [index.name(n) for n in index.sorted_from(b"")] == sorted(members.by_name)
        for name, member in members.by_name.items():
            assert index.member(index.find(name)) == member
            assert 0 <= member.start <= member.stop <= len(data)
            name.decode()
            if error := refusal(name, member):
                raise error
        return asyncio.run(_unpack_all(members.by_name, data))
    except ShardError:
        return None


def _run(parser, data, *, forwards=False):
    reached, answer = 0, None
    while True:
        try:
            start, stop = parser.send(answer)
        except StopIteration as end:
            return end.value
        assert 0 <= start <= stop <= len(data)
        assert start == stop or start >= reached or not forwards
        reached, answer = max(reached, stop), data[start:stop]


async def _unpack_all(members, data):
    bodies = {}
    for name, member in members.items():
        span = Span(member.start, member.stop)
        cursor = Cursor(Read(None, Outcome.HIT, span, HeldBody(data, span)))
        bodies[name] = b"".join([chunk async for chunk in unpack(cursor, name, member)])
        assert len(bodies[name]) == member.size
    return bodies
