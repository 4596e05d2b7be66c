"""Two lossy tables in memory that workers share. Neither takes a lock, and both may forget."""

import mmap
import struct
from collections.abc import Hashable

import xxhash

from proxy.counters import shared_integers

_HINT_SLOTS = 2**15
_MESSAGE_SLOTS = 2**9
_MESSAGE_BYTES = 2**14  # only the pages that are written take memory
_HEADER = struct.Struct("QQ")  # a message's length and checksum


class HintTable:
    """Integers by key, 0 if unknown. A race may garble one, so they are for hints alone."""

    def __init__(self) -> None:
        self._marks = shared_integers(_HINT_SLOTS)
        self._values = shared_integers(_HINT_SLOTS)

    def get(self, key: Hashable) -> int:
        mark = hash(key)  # forked processes hash alike
        slot = mark % _HINT_SLOTS
        return self._values[slot] if self._marks[slot] == mark else 0

    def put(self, key: Hashable, value: int) -> None:
        mark = hash(key)
        slot = mark % _HINT_SLOTS
        self._marks[slot], self._values[slot] = mark, value

    def pop(self, key: Hashable) -> int:
        if value := self.get(key):
            self.put(key, 0)
        return value


class MessageTable:
    """The latest message on each topic, whole or not at all. Topics may share a slot."""

    def __init__(self) -> None:
        self._wanted_at = shared_integers(_MESSAGE_SLOTS)
        self._dated = shared_integers(_MESSAGE_SLOTS)
        self._messages = mmap.mmap(-1, _MESSAGE_SLOTS * _MESSAGE_BYTES)

    def want(self, topic: int, now: int) -> None:
        self._wanted_at[topic % _MESSAGE_SLOTS] = now

    def is_wanted(self, topic: int, since: int) -> bool:
        return self._wanted_at[topic % _MESSAGE_SLOTS] >= since

    def post(self, topic: int, date: int, message: bytes) -> None:
        """A message too long for its slot is dropped."""
        slot = topic % _MESSAGE_SLOTS
        framed = _HEADER.pack(len(message), xxhash.xxh3_64_intdigest(message)) + message
        if len(framed) <= _MESSAGE_BYTES:
            start = slot * _MESSAGE_BYTES
            self._messages[start : start + len(framed)] = framed
            self._dated[slot] = date

    def read(self, topic: int, since: int) -> bytes | None:
        """Topics share slots, so the caller must check the message's own topic and date."""
        slot = topic % _MESSAGE_SLOTS
        if self._dated[slot] < since:
            return None
        length, checksum = _HEADER.unpack_from(self._messages, slot * _MESSAGE_BYTES)
        start = slot * _MESSAGE_BYTES + _HEADER.size
        message = self._messages[start : start + min(length, _MESSAGE_BYTES)]
        return message if xxhash.xxh3_64_intdigest(message) == checksum else None
