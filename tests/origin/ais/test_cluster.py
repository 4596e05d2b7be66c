import pytest

from tests.support.ais_cluster import TOKEN, Cluster
from tests.support.job_client import JobClient
from tests.support.script import WrongChecksum
from tests.support.waiting import PATIENCE
from tests.support.world import BLOCK, SYNCHRONIZE

LATEST = "latest=true"


@pytest.fixture
def cluster():
    with Cluster() as running:
        running.put("data", "key", b"old")
        yield running


@pytest.fixture
def before(make_world):
    def start(cluster, defaults=None, **changes):
        origins = {"cluster": cluster.settings | {"buckets": ("data",)} | changes}
        return make_world(origins=origins, defaults=defaults or {})

    return start


def test_a_storage_node_sees_no_credentials(before, cluster):
    assert before(cluster).get("key").served == ("MISS", b"old")
    get, head = [call for call in cluster.calls if call.query.get("pid") == "gateway"]
    assert get.query == {"pid": "gateway"}
    for call in (get, head):
        assert {name.lower() for name in call.headers} == {"host", "accept-encoding", "via"}


def test_a_node_that_is_named_gets_the_token(before, cluster):
    before(cluster, nodes=("127.0.0.*",)).get("key")
    assert cluster.calls[0].headers["Authorization"] == f"Bearer {TOKEN}"


def test_a_wrong_token_is_refused(before, cluster):
    assert before(cluster, token="wrong").get("key").status == 401


def test_https_is_never_given_up(before, certificates):
    with Cluster(certificates) as cluster:
        cluster.put("data", "key", b"old")
        answer = before(cluster, ca_file=certificates.ca_file).get("key")
        assert (answer.status, cluster.calls) == (502, [])
        assert b"plain HTTP" in answer.body


def test_redirects_that_loop_end(before, cluster):
    cluster.location = cluster.settings["url"]
    assert b"loop" in before(cluster).get("key").body


def test_validation_sees_past_the_clusters_own_copy(before, cluster):
    world = before(cluster, SYNCHRONIZE)
    assert world.get("key").served == ("MISS", b"old")
    assert world.get("key").served == ("VALIDATED", b"old")
    cluster.put("data", "key", b"new")
    assert world.get("key").served == ("REFRESHED", b"new")
    cluster.delete("data", "key")
    assert world.get("key").status == 404
    assert {409, 410} <= {call.status for call in cluster.calls}


def test_an_object_that_became_empty_is_seen(before, cluster):
    world = before(cluster)
    world.get("key")
    cluster.put("data", "key", b"")
    assert world.get("key", LATEST).served == ("REFRESHED", b"")


def test_the_checksum_alone_tells_versions_apart(before, cluster):
    alike = {"ETag": None, "Ais-Version": "1"}
    cluster.put("data", "key", b"one", alike)
    world = before(cluster)
    world.get("key")
    assert world.get("key", LATEST).served == ("VALIDATED", b"one")
    cluster.put("data", "key", b"two", alike)
    assert world.get("key", LATEST).served == ("REFRESHED", b"two")


def test_a_download_is_held_to_the_clusters_checksum(before, cluster):
    cluster.fail(WrongChecksum(), method="GET")
    answer = before(cluster).get("key")
    assert answer.status == 502
    assert b"xxhash64" in answer.body


def test_parts_of_two_versions_are_never_joined(before, cluster):
    cluster.put("data", "big", b"a" * 4 * BLOCK)
    world = before(cluster)
    assert world.get_range("big", 0, 10).body == b"a" * 10
    cluster.put("data", "big", b"b" * 4 * BLOCK)
    before(cluster).get("big", LATEST)  # another of the cluster's users
    assert world.get("big").body == b"b" * 4 * BLOCK


@pytest.mark.parametrize(("redirects", "size"), [(True, 5), (True, 2**22), (False, 2**22)])
def test_an_upload_reaches_the_node_once_and_whole(before, cluster, monkeypatch, redirects, size):
    if redirects:  # however late
        monkeypatch.setattr("proxy.origin.ais.client._REDIRECT_WAIT", PATIENCE)
    cluster.redirects = redirects
    before(cluster).s3.put_object(Bucket="data", Key="a b+c", Body=b"x" * size)
    assert [len(call.body) for call in cluster.calls] == [size]
    assert cluster.buckets["data"].current["a b+c"].body == b"x" * size


def test_what_a_cluster_would_ignore_is_refused(before, cluster):
    world = before(cluster)
    assert world.get("key", "versionId=1").status == 501
    assert world.request("PUT", "/data/key", {"If-None-Match": "*"}, b"new").status == 501
    assert cluster.calls == []


def test_a_bucket_with_no_backend_is_validated(before):
    with Cluster(provider="ais") as cluster:
        cluster.put_through("data", "key", b"old")
        world = before(cluster, SYNCHRONIZE)
        assert world.get("key").served == ("MISS", b"old")
        assert world.get("key").served == ("VALIDATED", b"old")
        cluster.put_through("data", "key", b"new")
        assert world.get("key").served == ("REFRESHED", b"new")
        cluster.delete("data", "key")
        assert world.get("key").status == 404


def test_validating_an_unchanged_object_of_a_cloud_reads_no_byte(before, cluster):
    world = before(cluster)
    world.get("key")
    cluster.forget_calls()
    assert world.get("key", LATEST).served == ("VALIDATED", b"old")
    assert cluster.methods == ["HEAD", "HEAD"]


def test_a_token_need_not_be_good_for_listing_buckets(before, cluster):
    cluster.may_list_buckets = False
    assert keys_listed(before(cluster)) == ["key"]


def keys_listed(world, operation="list_objects_v2", **options):
    pages = world.s3.get_paginator(operation).paginate(Bucket="data", **options)
    return [each["Key"] for page in pages for each in page.get("Contents", [])]


def test_a_long_listing_is_paged_for_clients_and_for_jobs(before, cluster):
    keys = [f"many/{number:02}" for number in range(25)]
    for key in keys:
        cluster.put("data", key, b"x")
    cluster.page_keys = 4
    world, small = before(cluster), {"Prefix": "many/", "PaginationConfig": {"PageSize": 3}}
    assert keys_listed(world, **small) == keys_listed(world, "list_objects", **small) == keys
    assert keys_listed(world, StartAfter=keys[9], **small) == keys[10:]
    assert JobClient(world).counts("prefetch", prefix="many/") == {"done": 25}


def test_any_delimiter_gives_each_folder_once(before, cluster):
    for key in ("a-1", "a-2", "a-3", "b-1"):
        cluster.put("data", key, b"x")
    cluster.page_keys = 2
    listing = before(cluster).s3.list_objects_v2(Bucket="data", Delimiter="-")
    assert [each["Prefix"] for each in listing["CommonPrefixes"]] == ["a-", "b-"]


def test_a_folders_marker_is_no_object(before, cluster):
    cluster.put("data", "train/", b"")
    cluster.put("data", "train/a", b"x")
    world = before(cluster)
    assert keys_listed(world) == ["key", "train/a"]
    assert keys_listed(world, Prefix="train/", Delimiter="/") == ["train/a"]
    assert JobClient(world).counts("prefetch") == {"done": 2}


def test_a_checksum_of_another_version_fails_no_download(before, cluster):
    world = before(cluster)
    gate = cluster.hold_request(method="HEAD")
    reading = world.begin_get("key")
    gate.wait_until_reached()
    cluster.put("data", "key", b"new")
    before(cluster).get("key", LATEST)  # another of the cluster's users
    gate.release()
    assert reading.finish().body == b"old"


def test_what_is_read_before_the_cluster_has_deleted_it_stays_in_doubt(before, cluster):
    cluster.defers_deletes = True
    world = before(cluster)
    world.s3.delete_objects(Bucket="data", Delete={"Objects": [{"Key": "key"}]})
    assert world.get("key").body == world.get("key").body == b"old"
    cluster.finish_deletes()
    assert world.get("key").status == 404


@pytest.mark.parametrize("key", ["key?x", "./key", "a/../key", "/key"])
def test_a_key_that_a_cluster_would_take_for_another_is_refused(before, cluster, key):
    world = before(cluster)
    assert world.get(key).status in (400, 501)
    assert world.request("PUT", world.path(key), None, b"new").status in (400, 501)
    assert world.get("key/").status == 404
    assert cluster.calls == []


@pytest.mark.parametrize("size", [5, 2**22])
def test_an_upload_is_held_to_its_checksum(before, cluster, monkeypatch, size):
    monkeypatch.setattr("proxy.origin.ais.client._REDIRECT_WAIT", PATIENCE)
    world, wrong = before(cluster), {"x-amz-checksum-crc32": "AAAAAA=="}
    assert world.request("PUT", "/data/key", wrong, b"x" * size).error == (400, "BadDigest")
    assert world.get("key").body == b"old"


@pytest.mark.parametrize("prefix", ["", "train", "train/", "train-"])
def test_keys_that_a_nodes_walk_would_lose_are_listed(before, prefix):
    keys = ["a", "train-2/a.b", "train-2/a/1", "train.csv", *(f"train/{n}" for n in range(7)), "u"]
    with Cluster(provider="ais") as cluster:
        cluster.page_keys = 3
        for key in keys:
            cluster.put_through("data", key, b"x")
        world, wanted = before(cluster), [key for key in keys if key.startswith(prefix)]
        assert keys_listed(world, Prefix=prefix, PaginationConfig={"PageSize": 2}) == wanted
        assert JobClient(world).counts("prefetch", prefix=prefix) == {"done": len(wanted)}
