import pytest

from tests.support.ais_cluster import TOKEN, Cluster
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
    (call,) = cluster.calls
    assert call.query == {"pid": "gateway"}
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
