"""Lists one range of keys, a page at a time."""

from datetime import datetime

from proxy.errors import OriginError
from proxy.origin.inventory.errors import HistoryUnknownError, VersionsRefusedError
from proxy.origin.inventory.history import History
from proxy.origin.protocol import Listed, ListingPage, Origin, PageQuery
from proxy.origin.s3.listing import MAX_EMPTY_PAGES
from proxy.origin.s3.page import bad_listing

_REFUSALS = (400, 401, 403, 405, 501)
# What comes of a store that ignores `?versions` and lists objects.
_OTHER_DOCUMENT = bad_listing("is some other kind of document").message


class KeyRange:
    """The keys greater than `query.start_after`, up to and with `until` if that is set.

    `until` may be lowered between pages, to any key greater than `last_key`.
    """

    def __init__(
        self, origin: Origin, bucket: str, query: PageQuery, as_of: datetime | None
    ) -> None:
        self.until: str | None = None
        self.is_done = False
        self.is_ordered = True  # as far as has been seen
        self.heeds_start = True
        self.may_skip_keys = False  # see skipped.py
        self.keys: list[str] = []  # of the latest page
        self.last_key = ""
        self._origin = origin
        self._bucket = bucket
        self._query = query
        self._after = query.start_after
        self._as_of = as_of
        self._history = History(as_of) if as_of else None
        self._idle_tokens: set[str] = set()  # those given since the listing last came further

    def split(self, key: str) -> "KeyRange":
        """Give up the keys greater than `key` to a new range."""
        query = self._query._replace(start_after=key, token="")
        rest = KeyRange(self._origin, self._bucket, query, self._as_of)
        rest.until, self.until = self.until, key
        return rest

    async def next_page(self) -> list[Listed]:
        page = await self._fetch()
        self._check(page)
        self._query = self._query._replace(token=page.token)
        self.last_key = max(self.last_key, page.last_key)
        is_past_end = self.until is not None and page.last_key > self.until
        self.is_done = not page.token or (is_past_end and self.is_ordered)
        if self._history:
            revisions = [each for each in page.revisions if self._holds(each.listed.key)]
            return self._history.take(revisions, is_last=self.is_done)
        if is_past_end or (self.keys and self.keys[0] <= self._after):
            return [listed for listed in page.objects if self._holds(listed.key)]
        return page.objects

    def _holds(self, key: str) -> bool:
        return key > self._after and (self.until is None or key <= self.until)

    async def _fetch(self) -> ListingPage:
        query = self._query
        try:
            return await self._origin.list_page(self._bucket, query)
        except OriginError as error:
            is_refusal = error.status in _REFUSALS or error.message == _OTHER_DOCUMENT
            if query.token or not is_refusal:
                raise
            if not query.start_after:
                raise VersionsRefusedError(error) if query.versions else error from None
        # The store refuses a start, so this range has to be reached from the beginning.
        self.heeds_start = False
        self._query = query._replace(start_after="")
        return await self._origin.list_page(self._bucket, self._query)

    def _check(self, page: ListingPage) -> None:
        keys = [listed.key for listed in page.objects]
        if len(set(keys)) < len(keys) or (keys and keys[:1] == self.keys[-1:] and not self._as_of):
            raise bad_listing("repeats a key")
        # Some stores put a page's delete markers apart from its versions.
        keys += [each.listed.key for each in page.revisions if not each.is_delete_marker]
        in_order = sorted(keys)
        prefix = self._query.prefix
        for key in in_order[:1] + in_order[-1:]:
            if not key.startswith(prefix):
                raise bad_listing(f"has {key!r}, which is not under {prefix!r}")
        if not page.is_seekable or keys != in_order or (keys and keys[0] < self.last_key):
            self.is_ordered = False
        if keys and keys[0] < self._after:
            self.heeds_start = False
        if page.token and page.may_skip_keys:
            self.may_skip_keys = True
            if self._as_of:
                raise HistoryUnknownError("this store can skip versions when they fill two pages")
        self.keys = keys
        if page.last_key > self.last_key:
            self._idle_tokens.clear()
        if page.token in self._idle_tokens or len(self._idle_tokens) > MAX_EMPTY_PAGES:
            raise bad_listing("goes round in a loop")
        self._idle_tokens.add(page.token)
