"""Random stories, told both to a real proxy and to the reference."""

import itertools
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from tests.model import room
from tests.model.reference import Ask, BreachError, Reference
from tests.support.job_client import JobClient
from tests.support.payloads import payload
from tests.support.waiting import wait_until
from tests.support.world import World, range_header

BLOCK = 4096
CACHE_BYTES = 2**21
# One for each way of storing: by a fill, as a file in one go, in the index, and with no bytes.
SIZES = [70 * BLOCK + 1, 12 * BLOCK, 100, 0]
NAMES = ["a", "b"]

names = st.sampled_from(NAMES)
parts = st.builds(
    lambda start, length: slice(start, start + length),
    st.sampled_from([0, 7, 99, BLOCK - 1, 5 * BLOCK, 69 * BLOCK]),
    st.sampled_from([1, BLOCK, 3 * BLOCK, 40 * BLOCK]),
)
mostly = st.sampled_from([True, True, True, False])
seldom = st.sampled_from([False, False, False, True])
gets = st.builds(Ask, st.just("GET"), names, st.none() | parts, seldom)
pairs = st.builds(lambda first, second: (first, second._replace(key=first.key)), gets, gets)
# Most rewrites keep the size, so that only the version tells them apart.
changes = st.sampled_from(["rewrite"] * 8 + ["delete"] * 2 + SIZES)
properties = st.fixed_dictionaries(
    {},
    optional={
        "versioning.validate_warm_get": st.booleans(),
        "versioning.synchronize": st.booleans(),
        "versioning.max_age": st.sampled_from([0, 3600]),
        "versioning.min_matches": st.sampled_from([1, 2]),
        "versioning.follow_listings": mostly,
        "checksum.validate_warm_get": st.booleans(),
        "cache_on_write": st.booleans(),
    },
)


class Machine(RuleBasedStateMachine):
    def __init__(self, origin, tally, *, hit_lane):
        super().__init__()
        self.origin, self.tally = origin, tally
        self.model = Reference(NAMES)
        self.sizes = dict.fromkeys(NAMES, SIZES[0])
        self.serials = itertools.count()
        self.directory = tempfile.TemporaryDirectory()
        self.world = World(
            Path(self.directory.name),
            origin,
            origin.url,
            "data",
            server={"hit_lane": hit_lane},
            cache={"block_size": BLOCK, "size": CACHE_BYTES},
        )
        self.jobs = JobClient(self.world)
        tally["examples"] += 1

    def teardown(self):
        self.origin.heal()
        self.world.stop()
        self.directory.cleanup()
        self.origin.buckets.clear()
        self.origin.forget_calls()

    def check_invariants(self, *arguments):
        self.tally["steps"] += 1
        super().check_invariants(*arguments)

    @initialize(versioned=st.booleans(), size=st.sampled_from(SIZES[:-1]))
    def stock(self, versioned, size):
        self.origin.create_bucket("data", versioned=versioned)
        for name, change in zip(NAMES, ["rewrite", size], strict=True):
            self.write(name, change, through_proxy=False)

    @rule(ask=gets)
    def read(self, ask):
        self._finish(ask, self._begin(ask), self.model.allowed(ask))

    @rule(name=names, latest=st.booleans())
    def head(self, name, latest):
        self.read(Ask("HEAD", name, None, latest))

    @rule(name=names, change=changes, through_proxy=st.booleans())
    def write(self, name, change, through_proxy):
        body = self._next_body(name, change)
        if through_proxy:
            self._acknowledge(name, self._begin_write(name, body))
        elif body is None:
            self.model.change(name, self.world.delete(name), through_proxy=False)
        else:
            self.model.change(name, self.world.put(name, body), through_proxy=False)

    @rule(pair=pairs, change=changes)
    def read_around_a_write_out_of_band(self, pair, change):
        first, second = pair
        self.read(first)
        self.write(first.key, change, through_proxy=False)
        self.read(second)

    @rule(ask=gets, length=st.integers(1, 2 * BLOCK))
    def rewrite_a_partly_cached_object(self, ask, length):
        self.evict(ask.key)
        start = Ask("GET", ask.key, slice(0, length), latest=False)
        self.read_around_a_write_out_of_band((start, ask), "rewrite")

    @rule(pair=pairs, change=changes, through_proxy=mostly, midway=seldom)
    def hold_a_cold_download_across_a_write(self, pair, change, through_proxy, midway):
        self.evict(pair[0].key)
        self.hold_a_download_across_a_write(pair, change, through_proxy, midway)

    @rule(pair=pairs, change=changes, midway=seldom)
    def hold_a_cold_download_across_a_listing(self, pair, change, midway):
        self.evict(pair[0].key)
        self._hold_a_download(pair, change, False, midway, lists=True)

    @rule(pair=pairs, change=changes, through_proxy=mostly, midway=seldom)
    def hold_a_download_across_a_write(self, pair, change, through_proxy, midway):
        self._hold_a_download(pair, change, through_proxy, midway, lists=False)

    def _hold_a_download(self, pair, change, through_proxy, midway, *, lists):
        early, late = pair
        which = {"method": "GET", "key": early.key}
        gate = self.origin.hold_body(BLOCK, **which) if midway else self.origin.hold_answer(**which)
        before, early_reader = self.model.allowed(early), self._begin(early)
        wait_until(lambda: gate.is_reached() or early_reader.answer_has_begun(), "the read begins")
        self.tally["held downloads"] += gate.is_reached()
        self.model.may_fetch(early.key)
        self.write(early.key, change, through_proxy)
        if lists:
            self.list_objects()
        after, late_reader = self.model.allowed(late), self._begin(late)
        self.world.catch_up()
        self.origin.heal()
        self._judge(early, early_reader, before | {self.model.keys[early.key].current})
        self._finish(late, late_reader, after)

    @rule(ask=gets, change=changes)
    def hold_a_write_across_a_read(self, ask, change):
        gate = self.origin.hold_request(method="DELETE" if change == "delete" else "PUT")
        writer = self._begin_write(ask.key, self._next_body(ask.key, change))
        gate.wait_until_reached()
        self.read(ask)
        gate.release()
        self._acknowledge(ask.key, writer)
        self.read(ask)

    @rule()
    def list_objects(self):
        self._finish_listing(self.world.begin_list())

    @rule(pair=pairs, change=changes)
    def list_after_a_write_out_of_band(self, pair, change):
        self.read(pair[0])
        self.write(pair[0].key, change, through_proxy=False)
        self.list_objects()
        self.read(pair[1])

    @rule(pair=pairs, change=changes, through_proxy=seldom, is_begun_late=st.booleans())
    def hold_a_listing_across_a_write(self, pair, change, through_proxy, is_begun_late):
        hold = self.origin.hold_request if is_begun_late else self.origin.hold_answer
        gate, listing = hold(key=""), self.world.begin_list()
        gate.wait_until_reached()
        self.evict(pair[0].key)
        self.read(pair[0])
        self.write(pair[0].key, change, through_proxy)
        gate.release()
        self._finish_listing(listing)
        self.read(pair[1])

    @rule(values=properties)
    def set_properties(self, values):
        self.world.reset_props()
        if values:
            self.world.set_props(values)
        self.model.properties = values

    @rule(latest=st.booleans(), by_listing=st.booleans())
    def prefetch(self, latest, by_listing):
        self.jobs.counts("prefetch", latest=latest, **({} if by_listing else {"keys": NAMES}))
        for name, key in self.model.keys.items():
            if key.current:
                self.model.has_read(name, latest)

    @rule(name=names)
    def evict(self, name):
        self.jobs.counts("evict", keys=[name])
        self.model.evict(name)

    @rule()
    def fill_the_cache(self):
        """Each is read twice, so that the policy prefers it to what is there."""
        body = payload(CACHE_BYTES // 4)
        before = set(self.jobs.cached())
        for name in [f"filler/{next(self.serials)}" for _ in range(3)]:
            self.world.put(name, body)
            assert self.world.get(name).served[1] == self.world.get(name).served[1] == body
            self.world.delete(name)
        self.tally["evictions"] += len(before.intersection(NAMES) - set(self.jobs.cached()))

    @rule(restart=st.booleans())
    def empty_the_cache(self, restart):
        self.jobs.counts("evict", keep_md=True)
        for name in NAMES:
            self.model.evict(name)
        if restart:
            self.restart()
        name, body = f"filler/{next(self.serials)}", payload(CACHE_BYTES // 2)
        self.world.put(name, body)
        outcomes = [self.world.get(name).cache for _ in range(2)]
        warm = ["HIT", "VALIDATED"]
        is_strict = self.model.properties.get("versioning.min_matches") == 2
        if is_strict and not self.origin.buckets["data"].versioned:
            warm.append("REFRESHED")  # its copy is found, but has only an ETag to match
        if outcomes[0] != "MISS" or outcomes[1] not in warm:
            raise BreachError(f"an emptied cache does not cache: {outcomes}")
        self.world.delete(name)
        self.tally["emptyings"] += 1

    @invariant()
    def the_disk_use_is_under_the_cap(self):
        room.check_cap(self.world)

    @invariant()
    def what_is_charged_is_what_is_there(self):
        room.check_charge(self.world)

    @rule()
    def restart(self):
        self.world.restart()
        self.tally["restarts"] += 1

    def _begin(self, ask):
        headers = ask.part and range_header(ask.part.start, ask.part.stop)
        target = self.world.path(ask.key, "latest" if ask.latest else "")
        return self.world.send(ask.method, target, headers)

    def _judge(self, ask, reader, allowed):
        response = reader.finish()
        self.model.judge(ask, response, allowed)
        self.tally["reads"] += 1
        self.tally[response.cache if response.status < 400 else response.status] += 1
        return response

    def _finish(self, ask, reader, allowed):
        if self._judge(ask, reader, allowed).status == 416:
            self.model.may_fetch(ask.key)  # a refusal promises nothing about the copy
        else:
            self.model.has_read(ask.key, ask.latest)

    def _finish_listing(self, listing):
        for listed in ElementTree.fromstring(listing.finish().body).iter("Contents"):
            self.model.has_listed(listed.findtext("Key"), listed.findtext("ETag"))
        self.tally["listings"] += 1

    def _next_body(self, name, change):
        if change == "delete":
            return None
        if change != "rewrite":
            self.sizes[name] = change
        return payload(self.sizes[name], next(self.serials))

    def _begin_write(self, name, body):
        return self.world.send("DELETE" if body is None else "PUT", self.world.path(name), {}, body)

    def _acknowledge(self, name, writer):
        assert writer.finish().status in (200, 204)
        self.model.change(name, self.origin.buckets["data"].current.get(name), through_proxy=True)
        self.model.may_fetch(name)  # under cache_on_write
