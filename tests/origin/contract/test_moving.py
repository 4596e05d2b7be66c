"""Objects that were cached from S3 are copied to another cloud, and their name follows them."""

import pytest

from proxy.freshness.names import CloudBucket
from tests.support.job_client import JobClient

# Only GCS has both S3's ETag and its CRC32C.
OUTCOMES = {"gcs": "VALIDATED", "azure": "REFRESHED", "ais": "REFRESHED"}


@pytest.mark.parametrize("backend", OUTCOMES, indirect=True)
def test_a_name_follows_its_objects(real_world, seaweed_bucket, backend):
    world, there = real_world, CloudBucket(backend.settings["provider"], backend.bucket)
    world.restart(origins={"there": backend.settings})
    world.origin.put_object(Bucket=seaweed_bucket, Key="a", Body=b"x", ChecksumAlgorithm="CRC32C")
    world.set_props({"backend_bck": f"s3://{seaweed_bucket}"}, "local")
    assert world.request("GET", "/local/a").served == ("MISS", b"x")
    assert JobClient(world).counts("cp", to_bucket=there.qualified) == {"done": 1}
    world.set_props({"backend_bck": str(there)}, "local")
    world.origin.delete_object(Bucket=seaweed_bucket, Key="a")
    assert world.request("GET", "/local/a").served == (OUTCOMES[there.provider], b"x")
    assert world.request("GET", "/local/a").served == ("HIT", b"x")
