"""An object's metadata, in a form that a hit can send without decoding it."""

import re
from typing import NamedTuple, Protocol

import msgspec

from proxy.freshness.attributes import Attributes
from proxy.origin.protocol import Digest, Headers, ObjectInfo


class Facts(NamedTuple):
    attributes: Attributes
    digests: tuple[Digest, ...]
    pin: str | None


_FACTS_DECODER = msgspec.json.Decoder(Facts)
_ARCHIVE_LINE = re.compile(
    rb"x-amz-(?:restore: |archive-status: |storage-class: (?:glacier|deep_archive)\r)"
)


def header_lines(headers: Headers) -> bytes:
    return "".join([f"{name}: {value}\r\n" for name, value in headers]).encode(
        errors="surrogateescape"
    )


def parse_lines(lines: bytes) -> list[tuple[str, str]]:
    texts = lines.decode(errors="surrogateescape").split("\r\n")[:-1]
    return [(name, value) for name, _, value in (text.partition(": ") for text in texts)]


class Outline(Protocol):
    """As much of a `Description` as a response's head is made from."""

    size: int
    lines: bytes
    whole_lines: bytes
    checksum_lines: bytes


def tells_of_archive(outline: Outline) -> bool:
    """Such an object's headers change as it is restored, while its version stays the same."""
    return _ARCHIVE_LINE.search(outline.lines.lower()) is not None


class Description:
    __slots__ = ("_facts", "checksum_lines", "encoded_facts", "lines", "size", "whole_lines")

    def __init__(
        self,
        size: int,
        lines: bytes,
        whole_lines: bytes,
        checksum_lines: bytes,
        encoded_facts: bytes,
    ) -> None:
        self.size = size
        self.lines = lines  # headers that hold for any part of the object
        self.whole_lines = whole_lines  # headers that hold only for all of it
        self.checksum_lines = checksum_lines  # the same, and sent only to clients that ask
        self.encoded_facts = encoded_facts
        self._facts: Facts | None = None

    @staticmethod
    def of(info: ObjectInfo) -> "Description":
        always, whole, checksums = [], [], []
        for header in info.headers:
            name = header[0].lower()
            if name.startswith("x-amz-checksum-"):
                checksums.append(header)
            elif name in ("content-md5", "x-goog-hash"):
                whole.append(header)
            else:
                always.append(header)
        facts = Facts(info.attributes, tuple(info.digests), info.pin)
        lines = header_lines(always), header_lines(whole), header_lines(checksums)
        description = Description(info.attributes.size, *lines, msgspec.json.encode(facts))
        description._facts = facts
        return description

    @property
    def columns(self) -> tuple[int, bytes, bytes, bytes, bytes]:
        return self.size, self.lines, self.whole_lines, self.checksum_lines, self.encoded_facts

    @property
    def facts(self) -> Facts:
        self._facts = self._facts or _FACTS_DECODER.decode(self.encoded_facts)
        return self._facts

    @property
    def headers(self) -> list[tuple[str, str]]:
        """The headers that hold for any part of the object."""
        return parse_lines(self.lines)
