"""HTTPS on the listener, where bodies cannot go by sendfile."""

import pytest

from proxy.errors import StartError
from tests.support.payloads import payload
from tests.support.signing import KEYS


def test_large_and_ranged_bodies_arrive_whole_cold_and_warm(make_world, certificates):
    world = make_world(server=certificates.server, keys=KEYS, cache={"block_size": 2**20})
    body = payload(12 * 2**20 + 5)
    world.put("key", body)
    for _ in range(2):
        part = world.s3.get_object(Bucket="data", Key="key", Range="bytes=1000001-4000000")
        assert part["Body"].read() == body[1000001:4000001]
        whole = world.s3.get_object(Bucket="data", Key="key")
        assert whole["Body"].read() == body
    assert whole["ResponseMetadata"]["HTTPHeaders"]["x-cache"] == "HIT"


def test_an_upload_with_a_trailer_arrives_and_its_idle_client_holds_up_no_stop(
    make_world, certificates, seaweed_bucket
):
    world = make_world(seaweed_bucket, process=True, server=certificates.server, keys=KEYS)
    body = payload(3 * 2**20)
    world.s3.put_object(Bucket=world.bucket, Key="key", Body=body)
    assert world.s3.get_object(Bucket=world.bucket, Key="key")["Body"].read() == body
    assert world.proxy.stop() == 0
    assert "Traceback" not in world.proxy.log


def test_a_bad_certificate_stops_the_start(make_world, certificates, tmp_path):
    with pytest.raises(StartError, match=r"cannot read .*absent"):
        make_world(server={"tls_cert": tmp_path / "absent"})
    with pytest.raises(StartError, match="not a PEM certificate and its private key"):
        make_world(server=certificates.server | {"tls_cert": certificates.ca_file})
