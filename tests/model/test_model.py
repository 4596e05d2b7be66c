"""No story gets an answer that the reference forbids, unless a bug has been planted."""

from collections import Counter

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from proxy.cache.download.resumable import RemoteVersion
from proxy.cache.validation.validator import Validator
from proxy.origin.ranges import ByteRange
from proxy.store.disk.files import ObjectFiles
from proxy.store.index import changes, space
from proxy.store.model import write_fence
from proxy.store.shared.observed import Observed
from proxy.store.snapshots.registry import Snapshots
from proxy.store.validity import Validity
from tests.model import room
from tests.model.machine import Machine
from tests.model.reference import BreachError
from tests.model.snapshot_machine import SnapshotMachine
from tests.support.scale import SCALE
from tests.support.small_records import use_small_records

pytestmark = pytest.mark.timeout(120 * SCALE)


def tell_stories(origin, examples, *, hit_lane=True, machine=Machine):
    tally = Counter()
    run_state_machine_as_test(
        seed(int(hit_lane))(lambda: machine(origin, tally, hit_lane=hit_lane)),
        settings=settings(
            max_examples=examples,
            stateful_step_count=30,
            suppress_health_check=list(HealthCheck),
            report_multiple_bugs=False,
            phases=[Phase.generate],  # shrinking starts servers for minutes, past the time limit
        ),
    )
    return tally


@pytest.mark.parametrize("hit_lane", [True, False], ids=["lane", "aiohttp"])
def test_every_answer_is_one_that_the_model_allows(scripted, hit_lane):
    tally = tell_stories(scripted, 15 * SCALE, hit_lane=hit_lane)
    print(dict(tally))
    situations = {"HIT", "MISS", "VALIDATED", "REFRESHED", 404, "held downloads", "restarts"}
    situations |= {"listings", "emptyings"}
    assert situations <= set(+tally)


def test_every_answer_from_a_small_record_is_one_that_the_model_allows(scripted, monkeypatch):
    by_record = use_small_records(monkeypatch)
    tell_stories(scripted, 8 * SCALE)
    assert by_record.total()


async def open_whatever_is_there(remote, span):
    return await remote.request.bucket.origin.get(remote.request.ref, ByteRange(*span))


BUGS = {
    "no If-Match": ((RemoteVersion, "open", open_whatever_is_there), "wrong bytes"),
    "no fence": ((write_fence, "covers", lambda *_: False), "stale"),
    "no doubt by a listing": ((changes, "doubt_listed", lambda *_: None), "stale"),
    "no fence for listings": ((Observed, "may_contradict", lambda *_: False), "stale"),
    "no validation": ((Validator, "trusts", lambda _, entry, __: not entry.doubted), "stale"),
    "no eviction": ((space, "make_room", lambda *_: True), "over the cap"),
    "no room": ((space, "make_room", lambda *_: False), "does not cache"),
    "no file is deleted": ((ObjectFiles, "delete", lambda *_: None), "charged"),
}


@pytest.mark.parametrize(("patch", "symptom"), BUGS.values(), ids=BUGS)
def test_the_model_catches_a_planted_bug(scripted, monkeypatch, patch, symptom):
    monkeypatch.setattr(*patch)
    if symptom == "charged":
        monkeypatch.setattr(room, "PATIENCE", 1)  # the figures will never agree
    with pytest.raises(BreachError, match=symptom):
        tell_stories(scripted, 100)


@pytest.mark.parametrize("way", ["lane", "aiohttp", "small records"])
def test_a_snapshot_gives_its_own_version_or_says_that_it_is_gone(scripted, monkeypatch, way):
    if way == "small records":
        use_small_records(monkeypatch)
    tally = tell_stories(scripted, 10 * SCALE, hit_lane=way != "aiohttp", machine=SnapshotMachine)
    print(dict(tally))
    situations = {"endpoint", "property", "frozen 200", "frozen 206", "frozen 409", "restarts"}
    situations |= {"replaced versions read, versioned", "replaced versions read, unversioned"}
    assert situations <= set(+tally)


SNAPSHOT_BUGS = {
    "any copy will do": ((Validity, "holds_frozen", staticmethod(lambda *_: True)), "stale"),
    "a write drops the copy": ((Snapshots, "naming", lambda *_: []), "never evicted"),
}


@pytest.mark.parametrize(("patch", "symptom"), SNAPSHOT_BUGS.values(), ids=SNAPSHOT_BUGS)
def test_the_model_catches_a_bug_planted_in_snapshots(scripted, monkeypatch, patch, symptom):
    monkeypatch.setattr(*patch)
    with pytest.raises(BreachError, match=symptom):
        tell_stories(scripted, 100, machine=SnapshotMachine)
