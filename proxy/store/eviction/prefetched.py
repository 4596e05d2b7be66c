"""The entries that one prefetch has fetched or found cached, none of which it may evict."""

_PAGE_BITS = 10
_PLACE_MASK = 2**_PAGE_BITS - 1


class Prefetched:
    """Ids are nearly consecutive, so each costs about a byte. Any thread may add one."""

    def __init__(self) -> None:
        self.is_full = False  # an object did not fit, and the set takes up most of the cache
        self.passed = 0  # every entry whose recorded use is earlier than this is in this set
        self.charge = 0  # of its entries, less the pinned ones, which the index counts itself
        self.promised: dict[int, int] = {}  # by entry, the room that its download has yet to take
        self._pages: dict[int, bytearray] = {}

    def add(self, entry_id: int, charge: int = 0) -> None:
        number = entry_id >> _PAGE_BITS
        page = self._pages.get(number) or self._pages.setdefault(number, bytearray(2**_PAGE_BITS))
        if not page[entry_id & _PLACE_MASK]:
            page[entry_id & _PLACE_MASK] = 1
            self.charge += charge

    def __contains__(self, entry_id: int) -> bool:
        page = self._pages.get(entry_id >> _PAGE_BITS)
        return bool(page and page[entry_id & _PLACE_MASK])


class Staging(Prefetched):
    """For a job that follows readers. It holds its objects by name, and only until they are read.

    So it keeps no ids, and its memory does not grow with the order.
    """

    def __init__(self) -> None:
        super().__init__()
        self.keys: set[str] = set()  # of its objects that the policy would have refused

    def add(self, entry_id: int, charge: int = 0) -> None:
        pass
