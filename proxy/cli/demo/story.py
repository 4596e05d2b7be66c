"""The demo's story. Every line that it prints of a read is what the proxy really answered."""

import time

from proxy.cli.demo.seaweed import Seaweed
from proxy.cli.output import Units
from proxy.cli.server import Server
from proxy.cli.snapshot.client import SnapshotClient, result_of

BUCKET = "demo"
SAMPLE_KEY = "hello.txt"

_KEY = "labels.txt"
_FIRST, _SECOND = "first draft", "second draft"
_SNAPSHOT, _FOLDER = "run-1", "train/"
_GONE = "404 NoSuchKey"


class StoryError(Exception):
    """The proxy did not do what the story says that it does."""


def tell_story(seaweed: Seaweed, proxy_url: str) -> None:
    origin = seaweed.client()
    plain = _Reader(seaweed, proxy_url, "GET")
    latest = _Reader(seaweed, f"{proxy_url}/_/latest", "GET latest")
    origin.create_bucket(Bucket=BUCKET)
    origin.put_object(Bucket=BUCKET, Key=SAMPLE_KEY, Body=b"Hello from the origin.\n")
    origin.put_object(Bucket=BUCKET, Key=_KEY, Body=_FIRST.encode())
    print(f"\nThe origin holds s3://{BUCKET}/{_KEY}. boto3 reads it through warmget.")

    print("\n1. Cold: the first read streams from the origin and fills the cache.")
    plain.expect("MISS", _FIRST)

    print("\n2. Warm: the next comes from disk, and the origin is not asked.")
    plain.expect("HIT", _FIRST)

    print("\n3. Overwritten out of band: someone writes straight to the origin.")
    origin.put_object(Bucket=BUCKET, Key=_KEY, Body=_SECOND.encode())
    print(f"   PUT at the origin: {_SECOND!r}")

    print("\n4. Stale: a plain read still trusts the cache.")
    plain.expect("HIT", _FIRST)

    print("\n5. Latest: a read that asks for it is checked, and fetches only what has changed.")
    latest.expect("REFRESHED", _SECOND)
    latest.expect("VALIDATED", _SECOND)

    print("\n6. Deleted out of band: `latest` sees it, but the cached copy is kept.")
    origin.delete_object(Bucket=BUCKET, Key=_KEY)
    print("   DELETE at the origin")
    latest.expect(_GONE)
    plain.expect("HIT", _SECOND)

    print("\n7. Synchronized: every read is checked, and what the origin lost is dropped.")
    control = SnapshotClient(Server(proxy_url))
    control.set_props(BUCKET, {"versioning.synchronize": True})
    print(f"   warmget bucket props set s3://{BUCKET} versioning.synchronize=true")
    plain.expect(_GONE)
    control.reset_props(BUCKET)
    print(f"   warmget bucket props reset s3://{BUCKET}   (the cached copy stays gone)")
    plain.expect(_GONE)

    _tell_of_snapshots(seaweed, proxy_url, control)


def _tell_of_snapshots(seaweed: Seaweed, proxy_url: str, control: SnapshotClient) -> None:
    origin, key = seaweed.client(), f"{_FOLDER}{_KEY}"
    endpoint = f"{proxy_url}/_/snapshot/{_SNAPSHOT}"
    frozen = _Reader(seaweed, endpoint, f"GET {_SNAPSHOT}", key)

    print("\n8. Frozen: a snapshot keeps one version of a dataset, whatever is written later.")
    origin.put_object(Bucket=BUCKET, Key=key, Body=_FIRST.encode())
    print(f"   warmget snapshot create {_SNAPSHOT} s3://{BUCKET}/{_FOLDER}")
    order = {"name": _SNAPSHOT, "bucket": BUCKET, "prefixes": [_FOLDER]}
    result_of(control.create(order), Units.IEC)
    frozen.expect("MISS", _FIRST)
    origin.put_object(Bucket=BUCKET, Key=key, Body=_SECOND.encode())
    print(f"   PUT at the origin: {_SECOND!r}")
    _Reader(seaweed, f"{proxy_url}/_/latest", "GET latest", key).expect("REFRESHED", _SECOND)
    frozen.expect("HIT", _FIRST)

    print("\n9. The origin is stopped: the snapshot is still listed and read.")
    with seaweed.stopped():
        listing = seaweed.client(endpoint).list_objects_v2(Bucket=BUCKET, Prefix=_FOLDER)
        keys = [each["Key"] for each in listing.get("Contents", ())]
        print(f"   LIST {_SNAPSHOT}: {keys}")
        if keys != [key]:
            raise StoryError(f"that listing should have given {key}")
        frozen.expect("HIT", _FIRST)


class _Reader:
    def __init__(self, seaweed: Seaweed, endpoint: str, label: str, key: str = _KEY) -> None:
        self._key = key
        self._client = seaweed.client(endpoint)
        self._label = label

    def expect(self, outcome: str, text: str = "") -> None:
        started = time.perf_counter()
        seen_outcome, seen_text = self._get()
        milliseconds = (time.perf_counter() - started) * 1000
        shown = repr(seen_text) if seen_text else ""
        print(f"   {self._label:10} -> {seen_outcome:13} {shown:14} {milliseconds:6.1f} ms")
        if (seen_outcome, seen_text) != (outcome, text):
            raise StoryError(f"that read should have given {outcome} {text!r}")

    def _get(self) -> tuple[str, str]:
        try:
            answer = self._client.get_object(Bucket=BUCKET, Key=self._key)
        except self._client.exceptions.ClientError as error:
            status = error.response["ResponseMetadata"]["HTTPStatusCode"]
            return f"{status} {error.response['Error']['Code']}", ""
        outcome = answer["ResponseMetadata"]["HTTPHeaders"].get("x-cache", "no X-Cache")
        return outcome, answer["Body"].read().decode()
