"""What a read may return, by docs/semantics.md. It knows nothing of blocks, fills or eviction.

A cache may forget at any time, so the model does not say what is cached. It keeps the versions
that *may* be, and narrows them wherever the manual promises that a copy is gone.
"""

from dataclasses import dataclass, field
from typing import NamedTuple


class BreachError(AssertionError):
    """The proxy gave an answer that the model forbids."""


class Ask(NamedTuple):
    method: str
    key: str
    part: slice | None
    latest: bool


@dataclass
class Key:
    """A version is known by its ETag, and absence by None."""

    current: str | None = None
    copies: set = field(default_factory=set)
    history: list = field(default_factory=list)

    def since(self, version):
        """That version, and those written after it."""
        last = max(place for place, each in enumerate(self.history) if each == version)
        return set(self.history[last:])


class Reference:
    def __init__(self, names):
        self.keys = {name: Key() for name in names}
        self.bodies = {}
        self.properties = {}

    @property
    def synchronizes(self):
        return self.properties.get("versioning.synchronize", False)

    def validates(self, latest):
        always = self.synchronizes or self.properties.get("versioning.validate_warm_get", False)
        return latest or (always and not self.properties.get("versioning.max_age"))

    def change(self, name, stored, *, through_proxy):
        self.keys[name].current = stored and stored.etag
        if stored:
            self.bodies[stored.etag] = stored.body
            self.keys[name].history.append(stored.etag)
        if through_proxy:
            self.evict(name)

    def evict(self, name):
        self.keys[name].copies.clear()

    def may_fetch(self, name):
        key = self.keys[name]
        key.copies |= {key.current} - {None}

    def has_read(self, name, latest):
        """A read or a prefetch is over."""
        if self.validates(latest) and (self.keys[name].current or self.synchronizes):
            self.evict(name)
        self.may_fetch(name)

    def has_listed(self, name, version):
        """A client has seen this version in a listing, and must never get an older one."""
        if self.properties.get("versioning.follow_listings", True):
            key = self.keys[name]
            key.copies &= key.since(version)

    def allowed(self, ask):
        key = self.keys[ask.key]
        return {key.current} if self.validates(ask.latest) else {key.current, *key.copies}

    def judge(self, ask, response, allowed):
        if response.status not in (206 if ask.part else 200, 404, 416):
            raise BreachError(f"{ask} failed with {response.status}: {response.body}")
        if response.status == 416:
            if all(self.bodies[version][ask.part] for version in allowed - {None}):
                is_stale = not all(body[ask.part] for body in self.bodies.values())
                raise BreachError(
                    f"{'stale: ' * is_stale}{ask} was refused, though its range exists"
                )
            return
        version = None if response.status == 404 else response.headers["ETag"]
        if version not in allowed:
            raise BreachError(f"stale: {ask} got {version}, and not one of {allowed}")
        if version:
            self._judge_bytes(ask, response, self.bodies[version], may_abort=len(allowed) > 1)

    @staticmethod
    def _judge_bytes(ask, response, whole, may_abort):
        wanted = whole[ask.part or slice(None)]
        if int(response.headers["Content-Length"]) != len(wanted):
            raise BreachError(f"wrong length: {ask}")
        if not wanted.startswith(response.body):
            raise BreachError(f"wrong bytes: {ask}")
        if not (response.complete or may_abort):
            raise BreachError(f"{ask} was aborted, though the object has not changed")
