"""The same stories with snapshots in them, and what a read through a snapshot may return."""

from xml.etree import ElementTree

from hypothesis import strategies as st
from hypothesis.stateful import initialize, precondition, rule

from tests.model.machine import NAMES, SIZES, Machine, changes, gets, names, pairs, seldom
from tests.model.reference import Ask, BreachError
from tests.support.freezing import freeze, remove_snapshot, seen_through
from tests.support.scrapes import scrape
from tests.support.world import range_header

snapshots = st.sampled_from(["one", "two"])
doors = st.sampled_from(["endpoint", "property"])
asks = gets.map(lambda ask: ask._replace(latest=False))
asks |= st.builds(Ask, st.just("HEAD"), names, st.none(), st.just(False))
with_a_snapshot = precondition(lambda self: self.frozen)


class SnapshotMachine(Machine):
    def __init__(self, origin, tally, *, hit_lane):
        super().__init__(origin, tally, hit_lane=hit_lane)
        self.frozen = {}  # for each snapshot, each key's version
        # The keys and versions that a snapshot names and that were seen cached whole. Nothing but
        # an eviction may take them away.
        self.held = set()
        self.evictions = 0

    @initialize(versioned=st.booleans(), size=st.sampled_from(SIZES[:-1]), door=doors, pair=pairs)
    def stock(self, versioned, size, door, pair):
        """Every story begins with a frozen version that has been replaced."""
        super().stock(versioned, size)
        self.change_a_warm_frozen_object("one", door, pair, "rewrite", (False, False, False))
        self.read_frozen("one", door, Ask("GET", pair[0].key, slice(7, 99), latest=False))

    @rule(snapshot=snapshots)
    def create_snapshot(self, snapshot):
        if snapshot in self.frozen:
            self._remove(snapshot)
        freeze(self.world, snapshot, NAMES)
        self.frozen[snapshot] = {name: key.current for name, key in self.model.keys.items()}

    @with_a_snapshot
    @rule(snapshot=snapshots)
    def remove_snapshot(self, snapshot):
        self._remove(snapshot := self._existing(snapshot))
        target = f"/_/snapshot/{snapshot}{self.world.path(NAMES[0])}"
        if self.world.request("GET", target).error != (409, "NoSuchSnapshot"):
            raise BreachError(f"{snapshot} is still there")

    @with_a_snapshot
    @rule(snapshot=snapshots, door=doors, ask=asks)
    def read_frozen(self, snapshot, door, ask):
        snapshot = self._existing(snapshot)
        version = self.frozen[snapshot][ask.key]
        headers = ask.part and range_header(ask.part.start, ask.part.stop)
        with seen_through(self.world, snapshot, door) as path:
            response = self.world.request(ask.method, path + self.world.path(ask.key), headers)
        self._note_evictions()
        is_replaced = version not in (None, self.model.keys[ask.key].current)
        if response.status != 409:
            self.model.judge(ask, response, {version})
            self._note_if_held(ask, response)
            self.tally[f"replaced versions read, {self._kind}"] += is_replaced
        elif not is_replaced or self._kind == "versioned":
            raise BreachError(f"{ask} was refused, though the origin has that version")
        elif (ask.key, version) in self.held:
            raise BreachError(f"{ask} was refused, though its copy was never evicted")
        self.tally[f"frozen {response.status}"] += 1
        self.tally[door] += 1
        self.model.may_fetch(ask.key)  # plain reads share the copy, if it is the current version

    @with_a_snapshot
    @rule(snapshot=snapshots, door=doors)
    def list_frozen(self, snapshot, door):
        snapshot = self._existing(snapshot)
        with seen_through(self.world, snapshot, door) as path:
            body = self.world.request("GET", f"{path}/data?list-type=2").body
        found = ElementTree.fromstring(body).findall("{*}Contents")
        listed = {each.findtext("{*}Key"): each.findtext("{*}ETag") for each in found}
        if dict.fromkeys(NAMES) | listed != self.frozen[snapshot]:
            raise BreachError(f"{snapshot} lists {listed}")

    @rule(
        snapshot=snapshots, door=doors, pair=pairs, change=changes, flags=st.tuples(*[seldom] * 3)
    )
    def change_a_warm_frozen_object(self, snapshot, door, pair, change, flags):
        through_proxy, restarts, lists = flags
        whole = Ask("GET", pair[0].key, None, latest=False)
        self.create_snapshot(snapshot)
        for _ in range(2):
            self.read_frozen(snapshot, door, whole)
        self.write(whole.key, change, through_proxy)
        if lists:
            self.list_objects()
        self.read(pair[0])
        self.read(whole._replace(latest=True))
        if restarts:
            self.restart()
        self.read_frozen(snapshot, door, pair[1]._replace(latest=False))
        self.read(pair[1])

    @rule(snapshot=snapshots, door=doors, ask=asks, change=changes, through_proxy=st.booleans())
    def change_a_cold_frozen_object(self, snapshot, door, ask, change, through_proxy):
        self.create_snapshot(snapshot)
        self.evict(ask.key)
        self.write(ask.key, change, through_proxy)
        self.read_frozen(snapshot, door, ask)
        self.read(ask)

    @rule(name=names)
    def evict(self, name):
        super().evict(name)
        self.held = {each for each in self.held if each[0] != name}

    @rule(restart=st.booleans())
    def empty_the_cache(self, restart):
        super().empty_the_cache(restart)
        self.held.clear()

    @rule()
    def restart(self):
        self._note_evictions()
        super().restart()
        self.evictions = 0

    @property
    def _kind(self):
        return "versioned" if self.origin.buckets["data"].versioned else "unversioned"

    def _existing(self, snapshot):
        return snapshot if snapshot in self.frozen else next(iter(self.frozen))

    def _named(self):
        return {pair for versions in self.frozen.values() for pair in versions.items()}

    def _remove(self, snapshot):
        remove_snapshot(self.world, snapshot)
        del self.frozen[snapshot]
        self.held &= self._named()

    def _judge(self, ask, reader, allowed):
        response = super()._judge(ask, reader, allowed)
        self._note_if_held(ask, response)
        return response

    def _note_if_held(self, ask, response):
        if (ask.method, response.status, response.cache) == ("GET", 200, "HIT"):
            self.held |= {(ask.key, response.headers["ETag"])} & self._named()

    def _note_evictions(self):
        evictions = scrape(self.world).total("evictions_total")
        if evictions != self.evictions:
            self.held.clear()
        self.evictions = evictions
