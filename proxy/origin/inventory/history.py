"""Which version of each key was current at a given time. No I/O."""

from datetime import datetime

from proxy.origin.inventory.errors import HistoryUnknownError
from proxy.origin.protocol import Listed, Revision


class History:
    """Takes the pages of one listing in turn. A key's versions may run over several of them."""

    def __init__(self, as_of: datetime) -> None:
        self._as_of = as_of
        self._open: dict[str, _Candidate] = {}

    def take(self, revisions: list[Revision], *, is_last: bool) -> list[Listed]:
        """The objects whose versions have now all been seen."""
        for revision in revisions:
            key = revision.listed.key
            self._open.setdefault(key, _Candidate(self._as_of)).consider(revision)
        # A key is over once a page has come without it, in whatever order the store lists.
        going_on = set() if is_last else {each.listed.key for each in revisions} or set(self._open)
        ended = [self._open.pop(key).choice() for key in list(self._open) if key not in going_on]
        return [listed for listed in ended if listed]


class _Candidate:
    """The newest revision of one key that is old enough, of those seen so far."""

    def __init__(self, as_of: datetime) -> None:
        self._as_of = as_of
        self._best: Revision | None = None
        self._has_successor = False

    def consider(self, revision: Revision) -> None:
        best = self._best
        if revision.since > self._as_of:
            if revision.listed.attributes.version is None:
                key = revision.listed.key
                raise HistoryUnknownError(f"{key!r} has since been written without versioning")
            self._has_successor = True
        elif not best or (revision.since, revision.is_latest) > (best.since, best.is_latest):
            self._best = revision

    def choice(self) -> Listed | None:
        best = self._best
        if not best or best.is_delete_marker or (best.until and best.until <= self._as_of):
            return None
        if not (best.is_latest or best.until or self._has_successor):
            key = best.listed.key
            raise HistoryUnknownError(f"{key!r} was deleted, and the origin does not say when")
        return best.listed
