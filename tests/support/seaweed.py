"""Buckets on the session's SeaweedFS."""

import contextlib
import secrets


@contextlib.contextmanager
def temporary_bucket(client, *, versioned=False):
    """A new bucket's name. It is removed afterwards, as each bucket holds several volumes."""
    name = f"test-{secrets.token_hex(6)}"
    client.create_bucket(Bucket=name)
    if versioned:
        client.put_bucket_versioning(Bucket=name, VersioningConfiguration={"Status": "Enabled"})
    try:
        yield name
    finally:
        with contextlib.suppress(client.exceptions.NoSuchBucket):
            empty_bucket(client, name)
            client.delete_bucket(Bucket=name)


def empty_bucket(client, name):
    for page in client.get_paginator("list_object_versions").paginate(Bucket=name):
        found = page.get("Versions", []) + page.get("DeleteMarkers", [])
        doomed = [{"Key": each["Key"], "VersionId": each["VersionId"]} for each in found]
        if doomed:
            client.delete_objects(Bucket=name, Delete={"Objects": doomed})
