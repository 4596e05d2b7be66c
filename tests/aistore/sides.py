"""AIStore and warmget as two servers of one API, so that a test can ask both the same."""

import json
import time
from dataclasses import dataclass
from urllib.parse import quote, urlsplit

import msgspec

from tests.support.client import Exchange
from tests.support.waiting import PATIENCE


@dataclass
class Side:
    url: str

    def request(self, method, target, document=None, headers=None):
        body = None if document is None else json.dumps(document)
        headers = {"Content-Type": "application/json", **(headers or {})}
        answer = Exchange(self.url, method, target, headers, body).finish()
        if answer.status in (301, 307):
            node = urlsplit(answer.headers["Location"])
            there = f"http://{node.netloc}", method, f"{node.path}?{node.query}"
            answer = Exchange(*there, headers, body).finish()
        return answer

    def get(self, bucket, key, query=""):
        return self.request("GET", f"/v1/objects/{bucket}/{quote(key)}?provider=aws&{query}")

    def act(self, method, bucket, action, value, query=""):
        target = f"/v1/buckets/{bucket}?provider=aws&{query}"
        answer = self.request(method, target, {"action": action, "value": value})
        assert answer.status == 200, answer.body
        return answer

    def run_job(self, method, bucket, action, value, query=""):
        job = {"id": self.act(method, bucket, action, value, query).body.decode()}
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            answer = self.request("GET", "/v1/cluster?what=qryxstats", job)
            assert answer.status in (200, 404), answer.body
            parts = [it for node in answer.json().values() for it in node] * (answer.status == 200)
            if parts and not any(it["end-time"].startswith("0001") for it in parts):
                return
            time.sleep(0.01)
        raise AssertionError(f"{action} did not end")

    def cached(self, bucket):
        """The size of each cached object. Every version that the tests write has its own."""
        asked = {"action": "list", "value": {"props": "name,size", "flags": "1"}}
        accept = {"Accept": "application/msgpack"}
        answer = self.request("GET", f"/v1/buckets/{bucket}?provider=aws", asked, accept)
        assert answer.status == 200, answer.body
        return {it["n"]: it["s"] for it in msgspec.msgpack.decode(answer.body)["Entries"] or ()}
