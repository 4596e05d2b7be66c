"""A member is as fresh as a plain read, and comes from one version of its shard."""

import pytest

from proxy.archives import indexes
from proxy.store.disk.files import BlockFile
from tests.support.freezing import freeze
from tests.support.shards import members_of, path, tar_of, zip_of
from tests.support.world import BLOCK, VALIDATE, range_header

OLD = {"filler": bytes(8 * BLOCK), "a": b"old", "gone": b"soon"}
NEW = {"a": b"new, and elsewhere", "added": b"since"}


@pytest.fixture(params=[tar_of, zip_of])
def pack(request):
    return request.param


def count_scans(monkeypatch):
    scans, scan = [], indexes.scan

    async def counted(shard, version):
        scans.append(version.key)
        return await scan(shard, version)

    monkeypatch.setattr(indexes, "scan", counted)
    return scans


def read_thrice(world, name, query=""):
    """By the general path, by a parsed line in the lane, and by a template."""
    (body,) = {world.get("s", path(name) + query).served[1] for _ in range(3)}
    return body


@pytest.mark.parametrize("first", ["a", "added"])
def test_a_member_is_cached_until_latest_is_asked_for(world, pack, first):
    world.put("s", pack(OLD))
    assert read_thrice(world, "a") == b"old"
    world.put("s", pack(NEW))
    world.origin.forget_calls()
    assert world.get("s", path("a")).served == ("HIT", b"old")
    assert world.origin.methods == []

    assert world.get("s", path(first) + "&latest=true").served[1] == NEW[first]
    assert read_thrice(world, "a") == NEW["a"]
    assert world.get("s", path("gone")).error == (404, "NoSuchKey")


def test_a_validating_bucket_asks_once_for_each_member(make_world, pack):
    world = make_world(defaults=VALIDATE)
    world.put("s", pack(OLD))
    assert read_thrice(world, "a") == b"old"
    world.origin.forget_calls()
    assert world.get("s", path("a")).served == ("VALIDATED", b"old")
    assert world.origin.methods == ["HEAD"]
    world.put("s", pack(NEW))
    assert members_of(world.get("s", "archregx=a&archmode=prefix").served[1]) == NEW
    assert read_thrice(world, "a") == NEW["a"]


def test_a_write_through_the_proxy_is_seen_at_once(world, pack):
    world.put("s", pack(OLD))
    assert read_thrice(world, "a") == b"old"
    world.s3.put_object(Bucket=world.bucket, Key="s", Body=pack(NEW))
    assert read_thrice(world, "a") == NEW["a"]


def test_an_old_index_is_not_applied_to_blocks_of_a_new_version(world):
    world.put("s.zip", zip_of({"a": b"old", "filler": bytes(8 * BLOCK), "z": b"last"}))
    assert world.get("s.zip", path("z")).body == b"last"  # the front stays uncached
    world.put("s.zip", zip_of({"filler": bytes(8 * BLOCK), "a": b"new", "z": b"last"}))
    assert world.get("s.zip", path("a")).served[1] == b"new"


def test_a_shard_that_changes_before_it_is_scanned_is_indexed_as_it_is_then(world, pack):
    world.put("s", pack(OLD))
    gate = world.origin.hold_request(method="GET")
    reader = world.begin_get("s", path("a"))
    gate.wait_until_reached()
    world.put("s", pack(NEW))
    gate.release()
    assert reader.finish().served[1] == NEW["a"]


def test_a_snapshot_keeps_its_members(world, pack):
    world.origin.create_bucket(world.bucket, versioned=True)
    world.put("s", pack(OLD))
    freeze(world, "run", ["s"])
    world.put("s", pack(NEW))
    for _ in range(4):
        frozen = world.request("GET", "/_/snapshot/run" + world.path("s", path("a")))
        assert frozen.served[1] == b"old"
        assert world.get("s", path("a")).served[1] == NEW["a"]


def test_each_member_of_each_version_has_its_own_etag(world):
    world.put("s", tar_of(OLD))
    answers = [world.get("s", path(name)) for name in ("a", "gone", "a", "gone")]
    assert answers[0].lasting_headers == answers[2].lasting_headers
    assert answers[1].lasting_headers == answers[3].lasting_headers
    same = {"If-None-Match": answers[0].headers["ETag"]}
    assert [world.get("s", path(name), same).status for name in ("a", "gone")] == [304, 200]
    world.put("s", tar_of(NEW))
    assert world.get("s", path("a") + "&latest=true", same).served[1] == NEW["a"]


def test_readers_share_one_scan_and_a_restart_needs_none(world, monkeypatch):
    scans = count_scans(monkeypatch)
    world.put("s", tar_of(OLD))
    gate = world.origin.hold_request(method="GET")
    readers = [world.begin_get("s", path(name)) for name in OLD]
    gate.wait_until_reached()
    world.catch_up()
    gate.release()
    assert [reader.finish().served[1] for reader in readers] == list(OLD.values())
    world.restart()
    assert world.get("s", path("a")).served == ("HIT", b"old")
    assert scans == ["s"]


def test_a_stored_index_is_in_no_statistics_and_is_rebuilt_if_damaged(world, monkeypatch):
    scans = count_scans(monkeypatch)
    world.put("s", tar_of(OLD))
    assert world.get("s", path("a")).body == b"old"
    for route in ("/_/api/stats", "/_/metrics"):
        report = world.request("GET", route)
        assert report.status == 200
        assert b'"_warmget' not in report.body
    world.stop()
    files = [each for each in (world.settings.cache.dir / "objects").rglob("*") if each.is_file()]
    (stored,) = (each for each in files if each.read_bytes().endswith(b"filleragone"))
    stored.write_bytes(bytes(stored.stat().st_size))
    world.start()
    assert world.get("s", path("a")).served == ("HIT", b"old")
    assert scans == ["s", "s"]


def test_a_shard_larger_than_the_cache_is_scanned_once(make_world):
    world = make_world(cache={"size": 2**21})
    world.put("s", tar_of({"filler": bytes(2**22), "a": b"old"}))
    assert world.get("s", path("a")).served[1] == b"old"
    world.origin.forget_calls()
    assert world.get("s", path("a")).served[1] == b"old"
    assert world.origin.bytes_sent <= 2 * BLOCK
    world.put("s", tar_of(NEW))
    assert world.get("s", path("a") + "&latest=true").served[1] == NEW["a"]


def test_a_copy_that_would_refuse_a_range_is_checked_first(world):
    world.put("s", tar_of(OLD))
    assert world.get("s", path("a")).body == b"old"
    world.put("s", tar_of(NEW))
    assert world.get("s", path("a"), range_header(5, 8)).served[1] == b"and"


def test_a_scan_turns_to_the_origin_if_the_disk_fails(world, monkeypatch):
    shard = tar_of(OLD)
    world.warm("s", shard)
    assert world.get("s").served == ("HIT", shard)
    failures, read = [OSError("bad sector")], BlockFile.read

    def failing_once(file, span):
        if failures:
            raise failures.pop()
        return read(file, span)

    monkeypatch.setattr(BlockFile, "read", failing_once)
    assert world.get("s", path("a")).served[1] == b"old"
    assert not failures
    assert "GET" in world.origin.methods


def test_worker_processes_share_an_index_and_match_regular_expressions(make_world):
    world = make_world(process=True, server={"workers": 2}, cache={"size": 2**21})
    world.put("s", tar_of({"filler": bytes(2**22), "a": b"old"}))
    assert world.get("s", path("a")).served[1] == b"old"
    world.origin.forget_calls()
    for _ in range(16):
        assert world.get("s", path("a")).served[1] == b"old"
    assert members_of(world.get("s", "archregx=^a&archmode=regexp").served[1]) == {"a": b"old"}
    assert world.origin.bytes_sent < 2**22  # a second scan would fetch it all
