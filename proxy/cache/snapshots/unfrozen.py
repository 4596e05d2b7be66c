"""The origin's part of a ListObjects page that spans frozen and other keys."""

import asyncio
import re
import sys
from collections.abc import Container
from dataclasses import dataclass, field, replace
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element

from proxy.origin.facade.documents import Fields, answer, write
from proxy.origin.facade.listing import PARAMETERS, ListRequest
from proxy.origin.protocol import MAX_KEY_BYTES, Answer, Call, Origin
from proxy.origin.s3.elements import XML_ERRORS, ElementReader
from proxy.origin.s3.page import MAX_PAGE_BYTES, bad_listing
from proxy.store.snapshots.snapshot import Snapshot

# SeaweedFS lists folder by folder, so `a/b` comes before `a.txt`. Directory buckets keep no order.
_FOLDER_ORDER_SERVER = "SeaweedFS"
_DIRECTORY_BUCKET = "--x-s3"
_BELOW_SLASH = re.compile(r"[\x00-.]")
_PAGE_KEYS = 1000


class RefusedListingError(Exception):
    """The origin's own answer, which the client gets as it is."""

    def __init__(self, refusal: Answer) -> None:
        super().__init__(refusal.status)
        self.answer = refusal


def common_prefix(key: str, prefix: str, delimiter: str) -> str:
    """What the key is rolled up into. Empty if it is listed as itself."""
    found = key.find(delimiter, len(prefix)) if delimiter else -1
    return key[: found + len(delimiter)] if found >= 0 else ""


def frozen_prefix(snapshot: Snapshot, key: str) -> str | None:
    return next(filter(key.startswith, snapshot.info.prefixes), None)


def past_frozen(snapshot: Snapshot, key: str) -> str | None:
    """Where a listing that has reached this key may go on, to skip the rest of a frozen prefix."""
    within = frozen_prefix(snapshot, key)
    return None if within is None else _past(within, key)


def _past(prefix: str, key: str) -> str | None:
    past = prefix + chr(sys.maxunicode)
    return past if past > key and len(past.encode()) <= MAX_KEY_BYTES else None


@dataclass
class _Page:
    is_in_folder_order: bool
    # A key and its `Contents`, or a common prefix and None.
    entries: list[tuple[str, Element | None]] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)

    def take(self, root: str, children: list[Element]) -> None:
        if not root.endswith("ListBucketResult"):
            raise bad_listing("is some other kind of document")
        for child in children:
            if _name(child) == "Contents":
                self.entries.append((child.findtext("{*}Key", ""), child))
            elif _name(child) == "CommonPrefixes":
                self.entries += [(each.text or "", None) for each in child.findall("{*}Prefix")]
            else:
                self.fields[_name(child)] = child.text or ""

    def decode(self) -> None:
        if self.fields.get("EncodingType") == "url":
            self.entries = [(unquote_plus(key, errors="strict"), it) for key, it in self.entries]

    @property
    def token(self) -> str | None:
        truncated = self.fields.get("IsTruncated", "").strip().lower()
        if truncated == "false":
            return None
        if truncated != "true" or not self.fields.get("NextContinuationToken"):
            raise bad_listing("is not complete, and does not say how to go on")
        return self.fields["NextContinuationToken"]


class UnfrozenEntries:
    """Its methods raise `RefusedListingError` and `OriginError`."""

    def __init__(self, snapshot: Snapshot, origin: Origin, call: Call, asked: ListRequest) -> None:
        self._snapshot = snapshot
        self._origin = origin
        self._call = call
        self._asked = asked

    async def first(self, count: int, after: str) -> dict[str, str]:
        """The least keys and common prefixes that are greater than `after`, with their XML."""
        found = await self._least(self._asked.prefix, self._asked.delimiter, after, count)
        return {name: self._write(name, contents) for name, contents in found.items()}

    async def _least(
        self, prefix: str, delimiter: str, after: str, count: int
    ) -> dict[str, Element | None]:
        # Some stores cut a longer delimiter short, so such keys are rolled up here.
        query = {"prefix": prefix, "delimiter": delimiter if len(delimiter) == 1 else ""}
        has_order = not self._call.bucket.endswith(_DIRECTORY_BUCKET)
        start = (past_frozen(self._snapshot, after) or after) if has_order else ""
        page = await self._fetch(query | {"start-after": start, "max-keys": str(count)})
        by_folder = page.is_in_folder_order
        if by_folder and (start or page.token):
            start = _start_in_folder_order(prefix, after)
            page = await self._fetch(query | {"start-after": start})
        found: dict[str, Element | None] = {}
        tokens: set[str] = set()
        while True:
            found |= await self._shown(page, prefix, delimiter, after)
            found = {name: found[name] for name in sorted(found)[:count]}
            if (token := page.token) is None:
                return found
            if token in tokens:
                raise bad_listing("goes round in a loop")
            tokens.add(token)
            position = {"continuation-token": token}
            if has_order and page.entries:
                reached = max(name for name, _ in page.entries)
                if by_folder:
                    # Only the names in the listed folder itself are sure to rise.
                    reached = common_prefix(reached, prefix, "/").removesuffix("/") or reached
                elif past := self._past_what_is_settled(reached, prefix, delimiter, found):
                    position = {"start-after": past}
                if len(found) == count and reached >= max(found):
                    return found
            page = await self._fetch(query | position)

    def _past_what_is_settled(
        self, key: str, prefix: str, delimiter: str, found: Container[str]
    ) -> str | None:
        folder = common_prefix(key, prefix, delimiter)
        if folder != key and folder in found:
            return _past(folder, key)
        return past_frozen(self._snapshot, key)

    async def _shown(
        self, page: _Page, prefix: str, delimiter: str, after: str
    ) -> dict[str, Element | None]:
        shown: dict[str, Element | None] = {}
        for key, contents in page.entries:
            # The origin may not have been given the delimiter, or may know none but `/`.
            folder = common_prefix(key, prefix, delimiter)
            if (folder or key) <= after or not key.startswith(prefix):
                continue
            if contents is not None:
                if not self._snapshot.covers(key):
                    shown[folder or key] = None if folder else contents
            elif await self._is_folder_shown(key):
                shown[key] = None
        return shown

    async def _is_folder_shown(self, folder: str) -> bool:
        """Not if the origin has it only for keys that the snapshot hides."""
        frozen = self._snapshot.info.prefixes
        if folder.startswith(frozen):
            return False
        if not any(each.startswith(folder) for each in frozen):
            return True
        has_frozen_keys = await asyncio.to_thread(self._snapshot.page, folder, "", 1)
        return bool(has_frozen_keys or await self._least(folder, "", "", 1))

    async def _fetch(self, position: dict[str, str]) -> _Page:
        query = {name: value for name, value in self._call.query if name not in PARAMETERS}
        query |= {"list-type": "2", "encoding-type": "url"}
        query |= {name: value for name, value in position.items() if value}
        if int(query.get("max-keys", 0)) > _PAGE_KEYS:
            del query["max-keys"]
        if not self._asked.is_v2 or ("fetch-owner", "true") in self._call.query:
            query["fetch-owner"] = "true"
        headers = [pair for pair in self._call.headers if pair[0].lower() != "accept-encoding"]
        call = replace(self._call, query=list(query.items()), headers=headers, body=b"")
        async with self._origin.relay(call) as reply:
            body = bytearray()
            async for chunk in reply.body:
                body += chunk
                if len(body) > MAX_PAGE_BYTES:
                    raise bad_listing("has a page that is far too long")
        if reply.status != 200:
            kept = [pair for pair in reply.headers if pair[0].lower() != "content-length"]
            raise RefusedListingError(answer(reply.status, kept, bytes(body)))
        server = next((value for name, value in reply.headers if name.lower() == "server"), "")
        page = _Page(server.startswith(_FOLDER_ORDER_SERVER))
        reader = ElementReader(page.take)
        try:
            await reader.feed(bytes(body))
            reader.finish()
            page.decode()
        except XML_ERRORS as error:
            raise bad_listing(f"is malformed ({error})") from None
        return page

    def _write(self, name: str, contents: Element | None) -> str:
        if contents is None:
            return write([("CommonPrefixes", [("Prefix", self._asked.encode(name))])])
        others = [pair for pair in _fields(contents) if pair[0] != "Key"]
        return write([("Contents", [("Key", self._asked.encode(name)), *others])])


def _start_in_folder_order(prefix: str, after: str) -> str:
    """A name in the listed folder that every key greater than `after` follows, or nothing."""
    if not after.startswith(prefix):
        return ""
    name = after[len(prefix) :].partition("/")[0]
    # The folder `a` precedes `a.txt`, though its keys are greater.
    stem = _BELOW_SLASH.split(name)[0][:-1]
    return prefix + stem if stem else ""


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _fields(element: Element) -> Fields:
    return [(_name(each), _fields(each) if len(each) else each.text or "") for each in element]
