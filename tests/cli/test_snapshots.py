"""`warmget snapshot`, against a real server."""

import gzip
import json
import socket
import time
from datetime import UTC, datetime
from math import inf
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import urlopen

import pytest

from proxy.config.load import load_settings
from proxy.errors import StartError
from proxy.snapshots import exporting
from proxy.store.snapshots.snapshot import Snapshot
from tests.deploy.shipped import documents
from tests.snapshots.test_file_format import BAD_FILES, OBJECTS, file_of
from tests.support.proxies import ProxyThread
from tests.support.script import Status
from tests.support.terminal import on_terminal
from tests.support.waiting import wait_until
from tests.support.workers import workers_of


@pytest.fixture
def snapshot(cli):
    return lambda *words: cli("snapshot", *words)


def answer(result):
    return json.loads(result.text)


def files(world):
    return sorted(path.name for path in world.settings.cache.dir.glob("snapshots/*"))


def keys_in(path):
    return [json.loads(line)["key"] for line in Path(path).read_bytes().splitlines()[1:-1]]


def fill(world, *keys):
    for key in keys:
        world.put(key, key.encode())


def test_a_snapshot_is_created_shown_shared_and_removed(world, snapshot):
    fill(world, "a", "a/1", "a/b/2", "a-b/3", "ab", "c/4")
    made = snapshot("create", "one", "s3://data/a/", "data/a/b/", "data/a-b/")
    assert made.text == "Created snapshot one: 4 objects, 14B\n"
    assert "safe only while cached" in made.errors
    assert world.get("a/1").status == 200
    shown = answer(snapshot("show", "one", "--json"))
    assert shown["prefixes"] == ["a-b/", "a/"]
    assert (shown["cached_objects"], shown["cached_bytes"]) == (1, 3)
    assert "1 object, 3B (21%)" in snapshot("show", "one").text
    assert snapshot("ls").rows[1][:4] == ["one", "4", "14B", "21%"]
    for name in ("one.jsonl", "one.gz"):
        assert snapshot("export", "one", name).status == 0
    assert keys_in("one.jsonl") == ["a", "a-b/3", "a/1", "a/b/2"]
    assert gzip.decompress(Path("one.gz").read_bytes()) == Path("one.jsonl").read_bytes()
    assert snapshot("rm", "one").text == "Removed snapshot one\n"
    assert files(world) == []
    assert answer(snapshot("import", "one.gz", "--json"))["snapshot"]["digest"] == shown["digest"]
    assert "exists already" in snapshot("import", "one.jsonl").text
    assert snapshot("import", "one.jsonl", "two").text.startswith("Imported snapshot two")
    assert files(world) == ["one.db", "two.db"]


def test_a_name_keeps_its_contents(world, snapshot):
    assert "is empty" in snapshot("create", "kept", "data").errors
    assert "exists already" in snapshot("create", "kept", "data").text
    fill(world, "a")
    Path("file").write_bytes(file_of())
    for words in (("create", "kept", "data"), ("create", "kept", "data/a"), ("import", "file")):
        assert "with other contents" in snapshot(*words).complaint
    assert files(world) == ["kept.db"]


def test_bad_input_is_refused_with_its_cause_and_leaves_nothing(world, snapshot):
    for cause, data in {**BAD_FILES, "cut short": file_of()[:-9]}.items():
        Path("bad").write_bytes(data)
        assert cause in snapshot("import", "bad").complaint
    Path("long").write_bytes(b"a,b\n" * 2**23)
    for cause, words in {
        "not a snapshot's header": ("import", "long"),
        "cannot read absent": ("import", "absent"),
        "cannot name a snapshot": ("create", "../x", "data"),
        "the word none": ("import", "bad", "none"),
        "one bucket": ("create", "x", "data", "other"),
        "ISO 8601": ("create", "x", "data", "--as-of", "yesterday"),
        "in the future": ("create", "x", "data", "--as-of", "2999-01-01"),
        "does not keep versions": ("create", "x", "data", "--as-of", "2020-01-01"),
        "NoSuchBucket": ("create", "x", "other"),
        "no snapshot x": ("export", "x", "out"),
    }.items():
        assert cause in snapshot(*words).complaint
    assert world.request("GET", "/_/api/snapshots/x").status == 404
    assert world.request("DELETE", "/_/api/snapshots/..%2Findex").status == 400
    assert files(world) == []
    assert not Path("out").exists()


def test_what_cannot_be_told_from_another_version_is_not_frozen(world, snapshot):
    world.put("none/1", b"1", {"ETag": None})
    world.put("weak/1", b"1", {"ETag": 'W/"1"'})
    world.put("odd/1", b"1").listed_etag = '"other"'
    assert "no strong ETag" in snapshot("create", "x", "data/none/").complaint
    assert "no strong ETag" in snapshot("create", "x", "data/weak/").complaint
    assert "but its HEAD has" in snapshot("create", "x", "data/odd/").complaint
    assert files(world) == []


def test_etags_serve_where_versions_may_not_be_listed(world, snapshot):
    fill(world, "a")
    world.origin.fail(Status(403, "AccessDenied"), method="GET", times=2)
    made = snapshot("create", "x", "data")
    assert "1 object" in made.text
    assert "does not list versions" in made.errors
    assert "safe only while cached" in made.errors


def test_etags_serve_where_versions_may_not_be_read(world, snapshot):
    world.origin.create_bucket("data", versioned=True)
    fill(world, "a")
    # A refused HEAD is tried once more, without asking for checksums.
    world.origin.fail(Status(403, "AccessDenied"), method="HEAD", times=2)
    made = snapshot("create", "x", "data", "--json")
    assert answer(made)["snapshot"]["versioned_objects"] == 0
    assert "does not let versions be read" in made.errors
    assert answer(snapshot("create", "y", "data", "--json"))["snapshot"]["versioned_objects"] == 1


def test_a_pinned_snapshot_stays_cached_until_it_is_removed(make_world, cli_for):
    world, body = make_world(cache={"size": 2**20}), bytes(2**17)
    cli = cli_for(world.url)

    def outlasts_a_flood(prefix):
        for number in range(8):
            world.put(f"{prefix}/{number}", body)
            assert world.get(f"{prefix}/{number}").status == 200
        return world.head("keep/a").cache == "HIT"

    world.warm("keep/a", body)
    assert cli("snapshot", "create", "x", "data/keep/", "--pin").status == 0
    assert outlasts_a_flood("first")
    assert cli("snapshot", "rm", "x").status == 0
    assert not outlasts_a_flood("second")


def test_snapshots_keep_to_three_quarters_of_the_cache(make_world, cli_for):
    world = make_world(cache={"size": 2**20})
    fill(world, *(f"{number:0400}" for number in range(2500)))
    assert "3/4 of cache.size" in cli_for(world.url)("snapshot", "create", "x", "data").complaint
    assert files(world) == []


def test_diff_says_what_differs_and_so_does_its_status(world, snapshot):
    fill(world, "a", "a-b/1", *(f"a/{number:04}" for number in range(2100)))
    sources = "data/a/", "data/a-b/"
    assert snapshot("create", "old", *sources).status == 0
    assert snapshot("diff", "old").text == ""
    world.put("a", b"other")
    world.delete("a/0999")
    fill(world, "a-b/2", "a/z", "outside")
    assert snapshot("create", "new", *sources).status == 0
    expected = [["changed", "a"], ["added", "a-b/2"], ["removed", "a/0999"], ["added", "a/z"]]
    result = snapshot("diff", "old")
    assert (result.status, result._replace(status=0).rows) == (1, expected)
    changes = json.loads(snapshot("diff", "old", "new", "--json").data)
    assert [[each["change"], each["key"]] for each in changes] == expected
    assert snapshot("diff", "absent").status == 2
    world.origin.fail(Status(500), times=inf)
    assert snapshot("diff", "old").status == 2


def test_a_snapshot_in_use_is_removed_only_by_force(world, snapshot):
    assert snapshot("create", "x", "data").status == 0
    world.set_props({"snapshot": "x"})
    assert "in use" in snapshot("rm", "x").complaint
    assert answer(snapshot("rm", "x", "--force", "--json"))["released"] == ["data"]
    assert world.props()["props"]["snapshot"] == "none"


def test_a_damaged_snapshot_is_named_and_can_be_removed(world, snapshot, cli_for):
    assert snapshot("create", "x", "data").status == 0
    world.stop()
    (world.settings.cache.dir / "snapshots/x.db").write_bytes(b"damaged")
    world.start()
    cli_for(world.url)
    assert "x cannot be read" in snapshot("ls").errors
    assert snapshot("rm", "x").status == 0
    assert files(world) == []


def test_a_prefetched_snapshot_shows_in_the_metrics_and_on_the_page(world, snapshot):
    fill(world, "<b>/1", "<b>/2", "other")
    made = answer(snapshot("create", "x", "data/<b>/", "--prefetch", "--pin", "--json"))
    assert (made["job"]["state"], made["job"]["done"]) == ("finished", 2)
    line = b'warmget_snapshot_cached_bytes{bucket="data",snapshot="x"} 10.0'
    wait_until(lambda: line in world.request("GET", "/_/metrics").body, "it has been counted")
    page = world.request("GET", "/_/").body.decode()
    assert "<code>data/&lt;b&gt;/</code>" in page
    assert ">pinned<" in page


def test_a_key_reaches_only_the_snapshots_of_its_buckets(make_world, cli_for, monkeypatch):
    rights = {"all": {}, "other": {"buckets": ("other",)}, "data": {"buckets": ("data",)}}
    rights |= {"plain": {"admin": False}, "reader": {"read_only": True}}
    keys = {
        name: {"access_key": name, "secret_key": "a-long-secret", "admin": True} | limits
        for name, limits in rights.items()
    }
    world = make_world(keys=keys)
    cli = cli_for(world.url)
    monkeypatch.setenv("WARMGET_SECRET_KEY", "a-long-secret")

    def run(key, *words):
        monkeypatch.setenv("WARMGET_ACCESS_KEY", key)
        return cli("snapshot", *words)

    assert run("data", "create", "x", "data").status == run("all", "export", "x", "f").status == 0
    assert answer(run("other", "ls", "--json"))["snapshots"] == []
    for words in (("show", "x"), ("rm", "x"), ("diff", "x"), ("export", "x", "g")):
        assert "no snapshot x" in run("other", *words).complaint
    for words in (("create", "y", "data"), ("import", "f", "y"), ("import", "s3://data/f")):
        assert "not among those allowed" in run("other", *words).complaint
        assert "admin key" in run("plain", *words).complaint
    assert "not among those allowed" in run("data", "export", "x", "s3://other/f").complaint
    assert "read-only" in run("reader", "export", "x", "s3://data/f").complaint
    assert files(world) == ["x.db"]


def begin_create(world):
    """It is held once its first prefix is in the draft."""
    fill(world, "a1", "b1")
    gate = world.origin.hold_request(method="GET", nth=3)
    order = json.dumps({"name": "x", "bucket": "data", "prefixes": ["a", "b"]})
    exchange = world.send("POST", "/_/api/snapshots", {"Content-Type": "application/json"}, order)
    gate.wait_until_reached()
    return exchange


def begin_import(world):
    address, data = urlsplit(world.url), file_of()
    connection = socket.create_connection((address.hostname, address.port))
    head = f"PUT /_/api/snapshots HTTP/1.1\r\nHost: {address.netloc}\r\n"
    connection.sendall(f"{head}Content-Length: {len(data)}\r\n\r\n".encode() + data[:-9])
    return connection


@pytest.mark.parametrize("begin", [begin_create, begin_import])
@pytest.mark.parametrize("killed", [True, False])
def test_a_kill_or_a_client_that_leaves_leaves_nothing(make_world, begin, killed):
    world = make_world(process=True)
    client = begin(world)
    (draft,) = wait_until(lambda: files(world), "there is a draft")
    assert draft.endswith(".draft")
    if killed:
        world.proxy.kill()
        world.restart()
    client.close()
    wait_until(lambda: not files(world), "the draft has gone")


def test_a_terminal_shows_progress_and_ctrl_c_leaves_nothing(world):
    fill(world, "a1", "b1")
    world.origin.hold_request(method="GET", nth=3)
    with on_terminal("snapshot", "create", "x", "data/a", "data/b", "--endpoint", world.url) as tty:
        tty.expect("1 objects")
        assert files(world)
        tty.interrupt()
        assert tty.finish() == 130
    wait_until(lambda: not files(world), "the draft has gone")


def test_a_local_name_is_frozen_as_its_backend_is(world, cli, snapshot):
    fill(world, "a/1")
    assert cli("bucket", "props", "set", "ais://local", "backend_bck=s3://data").status == 0
    made = answer(snapshot("create", "x", "ais://local/a/", "--json"))["snapshot"]
    assert (made["bucket"], made["objects"]) == ("local", 1)


def test_every_worker_sees_a_snapshot_come_and_go(make_world):
    world = make_world(process=True, server={"workers": 2})
    one, other = workers_of(world)
    assert other.api("GET", "snapshots")["snapshots"] == []
    headers = {"Content-Type": "application/octet-stream"}
    assert one.send("PUT", "/_/api/snapshots", headers, file_of()).finish().status == 201
    assert other.api("GET", "snapshots/kept")["objects"] == len(OBJECTS)
    other.api("DELETE", "snapshots/kept")
    assert one.api("GET", "snapshots")["snapshots"] == []


def test_the_config_file_imports_at_the_start_and_a_restart_needs_no_origin(make_world):
    world = make_world(process=True, server={"workers": 2})
    world.put("kept.gz", gzip.compress(file_of()))
    world.restart(snapshots={"run": {"from_": "s3://data/kept.gz", "pin": True}})
    assert world.origin.methods == ["GET"]
    assert files(world) == ["run.db", "run.pinned"]
    world.origin.fail(Status(503), times=inf)
    world.restart()
    assert world.request("GET", "/_/api/snapshots/run").json()["objects"] == len(OBJECTS)
    with pytest.raises(AssertionError, match=r"snapshots\.new: cannot import s3://data/kept\.gz"):
        world.restart(snapshots={"new": {"from_": "s3://data/kept.gz"}})


def test_a_configured_file_lies_beside_the_config_and_must_not_change(scripted, tmp_path):
    config = tmp_path / "warmget.toml"
    common = f'server.listen="127.0.0.1:0"\ncache.dir="cache"\norigin.url="{scripted.url}"\n'

    def start(section):
        config.write_text(common + section)
        ProxyThread(load_settings(config, {})).stop()

    (tmp_path / "kept").write_bytes(file_of())
    (tmp_path / "other").write_bytes(file_of(OBJECTS[:1]))
    start('snapshots.run.from="kept"')
    stored = tmp_path / "cache/snapshots/run.db"
    stored.write_bytes(b"damaged")
    start('snapshots.run.from="kept"')
    assert Snapshot(stored).page() == OBJECTS
    for section, cause in {
        'snapshots.run.from="other"': "with other contents",
        'snapshots.new.from="absent"': "No such file",
        'snapshots.new.from="ftp://a/b"': r"snapshots\.new\.from: expected a file",
        "snapshots.new.pin=true": r"snapshots\.new\.from: is required",
        'snapshots.none.from="kept"': "cannot name a snapshot",
    }.items():
        with pytest.raises(StartError, match=cause):
            start(section)


def test_the_kubernetes_example_serves_its_snapshot(scripted, tmp_path):
    config = tmp_path / "warmget.toml"
    config.write_text(documents("kubernetes/job.yaml")[1]["data"]["warmget.toml"])
    scripted.put("my-data", "snapshots/run-7.jsonl.gz", gzip.compress(file_of(bucket="my-data")))
    variables = {"WARMGET_ORIGIN": scripted.url, "WARMGET_LISTEN": "127.0.0.1:0"}
    variables["WARMGET_CACHE_DIR"] = str(tmp_path / "cache")
    proxy = ProxyThread(load_settings(config, variables))
    try:
        with urlopen(f"{proxy.url}/my-data?list-type=2&prefix=b/") as listing:
            assert b"<Key>b/2</Key>" in listing.read()
    finally:
        proxy.stop()


def test_versions_are_frozen_as_they_are_or_as_they_were(make_world, versioned_bucket, cli_for):
    world = make_world(versioned_bucket)
    cli, s3 = cli_for(world.url), world.origin
    for key in ("changed", "deleted", "gone before"):
        s3.put_object(Bucket=world.bucket, Key=key, Body=b"old")
    s3.delete_object(Bucket=world.bucket, Key="gone before")
    before = cli("snapshot", "create", "before", world.bucket, "--json")
    assert (answer(before)["snapshot"]["versioned_objects"], before.errors) == (2, "")
    second = int(time.time()) + 1  # the store's times are in whole seconds
    wait_until(lambda: time.time() > second + 1, "the clock has passed that second")
    s3.put_object(Bucket=world.bucket, Key="changed", Body=b"new")
    s3.delete_object(Bucket=world.bucket, Key="deleted")
    then = datetime.fromtimestamp(second, UTC).isoformat()
    past = answer(cli("snapshot", "create", "past", world.bucket, "--as-of", then, "--json"))
    assert past["snapshot"]["digest"] == answer(before)["snapshot"]["digest"]
    assert cli("snapshot", "diff", "past").data == b"changed  changed\nremoved  deleted\n"


def test_a_long_export_goes_to_an_object_in_parts(real_world, cli_for, monkeypatch):
    monkeypatch.setattr(exporting, "_PART_BYTES", 5 * 2**20)
    cli, last = cli_for(real_world.url), OBJECTS[2]
    keys = (f"b/{number:0900}" for number in range(7000))
    data = file_of([type(last)(key, 1, last.etag, last.last_modified) for key in keys])
    Path("long").write_bytes(data)
    assert cli("snapshot", "import", "long").status == 0
    assert "7,000" in cli("snapshot", "export", "kept", f"s3://{real_world.bucket}/long").text
    stored = real_world.origin.get_object(Bucket=real_world.bucket, Key="long")
    assert stored["ETag"].endswith('-2"')
    assert stored["Body"].read() == data
