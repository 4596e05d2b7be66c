"""An origin, a proxy in front of it and its clients, for tests that read as one story."""

import json
import os
from dataclasses import replace
from urllib.parse import quote

import boto3
from botocore.config import Config

from proxy.config.settings import (
    Address,
    CacheSettings,
    KeySettings,
    OriginSettings,
    ServerSettings,
    Settings,
    SnapshotSettings,
)
from tests.support.client import Exchange
from tests.support.proxies import ProxyProcess, ProxyThread

BLOCK = 2**16
VALIDATE = {"versioning.validate_warm_get": True}
SYNCHRONIZE = {"versioning.synchronize": True}


class World:
    """`origin` is the scripted origin, or a boto3 client that goes straight to SeaweedFS.

    `changes` go by section of the settings: `cache={"size": 2**20}`, `defaults=VALIDATE`,
    `keys={"job": {"access_key": ..., "secret_key": ...}}`, `server=certificates.server`.
    """

    def __init__(self, directory, origin, origin_url, bucket, /, *, process=False, **changes):
        self.directory, self.origin, self.bucket = directory, origin, bucket
        self.settings = Settings(
            server=ServerSettings(listen=Address("127.0.0.1", 0)),
            cache=CacheSettings(dir=directory / "cache", size=2**28, block_size=BLOCK),
            # No retries unless a test asks for them, so that one fault is one failure. Nor hedges,
            # which would add calls whenever a gate or a busy machine makes an answer late.
            origin=OriginSettings(url=origin_url, region="us-east-1", retries=0, hedge_percent=0),
        )
        self.proxy = None
        self._as_process = process
        self._exchanges = []
        self._s3 = None
        self.start(**changes)

    # The proxy

    def start(self, **changes):
        for section, values in changes.items():
            if section == "keys":
                values = {name: KeySettings(**key) for name, key in values.items()}
            elif section == "origins":
                values = {
                    name: OriginSettings(**{"hedge_percent": 0} | each)
                    for name, each in values.items()
                }
            elif section == "snapshots":
                values = {name: SnapshotSettings(**each) for name, each in values.items()}
            elif section not in ("defaults", "buckets"):
                values = replace(getattr(self.settings, section), **values)
            self.settings = replace(self.settings, **{section: values})
        if self._as_process:
            self.proxy = ProxyProcess(self.settings, self.directory)
        else:
            self.proxy = ProxyThread(self.settings)
        self.url, self._s3 = self.proxy.url, None

    def stop(self):
        while self._exchanges:
            self._exchanges.pop().close()
        proxy, self.proxy = self.proxy, None
        if proxy:
            proxy.stop()

    def restart(self, **changes):
        self.stop()
        self.start(**changes)

    def catch_up(self):
        """Return once the proxy's loop has taken in the requests that were sent before."""
        for _ in range(3):
            assert self.request("GET", "/_/health").status == 200

    def disk_use(self):
        """The bytes that the file system has really allotted to the cache."""
        total = 0
        for folder, _, names in os.walk(self.settings.cache.dir):
            for path in [folder, *(os.path.join(folder, name) for name in names)]:
                try:
                    total += os.lstat(path).st_blocks * 512
                except FileNotFoundError:
                    continue  # evicted during the walk
        return total

    # Out of band

    def put(self, key, body, headers=None):
        """Write at the scripted origin, behind the proxy's back."""
        return self.origin.put(self.bucket, key, body, headers)

    def delete(self, key):
        self.origin.delete(self.bucket, key)

    def warm(self, key, body, headers=None):
        """Have an object at the scripted origin and in the cache, and start counting afresh."""
        stored = self.put(key, body, headers)
        assert self.get(key).served == ("MISS", body)
        self.origin.forget_calls()
        return stored

    # Clients

    @property
    def s3(self):
        """A boto3 client of the proxy."""
        self._s3 = self._s3 or self.client()
        return self._s3

    def client(self, path="", *, key=None, **options):
        """It signs with the key of that name, or else the first. `options` are boto3's."""
        signer = self.key(key)
        config = Config(
            retries={"total_max_attempts": 1},
            s3={"addressing_style": "path"},
            signature_version="s3v4" if self.settings.keys else None,
        )
        defaults = {
            "endpoint_url": self.url + path,
            "config": config,
            "aws_access_key_id": signer.access_key,
            "aws_secret_access_key": signer.secret_key,
        }
        if certificate := self.settings.server.tls_cert:
            defaults["verify"] = str(certificate.with_name("ca.pem"))
        return boto3.client("s3", **defaults | options)

    def key(self, name=None):
        keys = self.settings.keys
        return keys[name] if name else next(iter(keys.values()), KeySettings("any", "any"))

    def path(self, key, query=""):
        return f"/{self.bucket}/{quote(key)}{'?' if query else ''}{query}"

    def send(self, method, target, headers=None, body=None, *, slow=False):
        self._exchanges.append(Exchange(self.url, method, target, headers, body, slow=slow))
        return self._exchanges[-1]

    def request(self, method, target, headers=None, body=None):
        return Exchange(self.url, method, target, headers, body).finish()

    def begin_get(self, key, query="", headers=None, *, slow=False):
        """Send a GET, and leave its answer to be read."""
        return self.send("GET", self.path(key, query), headers, slow=slow)

    def get(self, key, query="", headers=None):
        return self.request("GET", self.path(key, query), headers)

    def head(self, key, query="", headers=None):
        return self.request("HEAD", self.path(key, query), headers)

    def get_range(self, key, start, stop, query=""):
        return self.get(key, query, range_header(start, stop))

    def begin_list(self, query="list-type=2"):
        return self.send("GET", f"/{self.bucket}?{query}")

    def list(self, query="list-type=2"):
        response = self.request("GET", f"/{self.bucket}?{query}")
        assert (response.status, response.complete) == (200, True)
        return response

    # Bucket properties

    def props_request(self, method, values=None, bucket=None):
        target = f"/_/api/buckets/{bucket or self.bucket}/props"
        body = None if values is None else json.dumps(values)
        return self.request(method, target, {"Content-Type": "application/json"}, body)

    def props(self, bucket=None):
        return self._props_answer("GET", None, bucket)

    def set_props(self, values, bucket=None):
        return self._props_answer("PATCH", values, bucket)

    def reset_props(self, bucket=None):
        return self._props_answer("DELETE", None, bucket)

    def _props_answer(self, method, values, bucket):
        response = self.props_request(method, values, bucket)
        assert response.status == 200, response.body
        return response.json()


def range_header(start, stop):
    """For the bytes `[start:stop]`."""
    return {"Range": f"bytes={start}-{stop - 1}"}
