"""A stand-in for an AIStore cluster: a gateway that checks the token and redirects, and one node.

`cluster.put` writes to the cluster's backend. The node keeps its own copy of what it has served,
and looks at the backend again only when asked for the latest version. With the provider
`ais` a bucket has no backend, and `put_through` is the way to write.

It follows the real server's source, and `tests/aistore` runs the same contract against that.
"""

import contextlib
import json
import posixpath
import re
import secrets
import ssl
import threading
from dataclasses import replace
from email.message import Message
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit
from xml.etree import ElementTree

import xxhash

from tests.support.memory_s3 import MemoryS3, Reply, document, elements, error_reply
from tests.support.scripted import ScriptedOrigin

TOKEN = "cluster-token-31337"
_NO_RECURSION, _NO_FOLDERS, _IS_FOLDER = 1 << 11, 1 << 13, 1 << 8
_LABEL = re.compile(r"x-amz-meta-.*", re.I)


class Cluster(ScriptedOrigin):
    """`calls` are the node's. `location` replaces the node's address in redirects."""

    def __init__(self, certificates=None, provider="aws"):
        super().__init__()
        self.provider = provider
        self.may_list_buckets = True
        self.defers_deletes = False  # if so, those of DeleteObjects wait for `finish_deletes`
        self._doomed = []
        self.location = self.url
        self.redirects = True  # or else the gateway relays, as with S3-Reverse-Proxy
        self._copies = MemoryS3()
        self._uploads = {}
        self._gateway = ThreadingHTTPServer(("127.0.0.1", 0), _Gateway)
        self._gateway.cluster = self
        if certificates:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            tls.load_cert_chain(certificates.tls_cert, certificates.tls_key)
            self._gateway.socket = tls.wrap_socket(self._gateway.socket, server_side=True)
        scheme = "https" if certificates else "http"
        url = f"{scheme}://127.0.0.1:{self._gateway.server_port}"
        self.settings = {"provider": "ais", "url": url, "token": TOKEN, "retries": 0}

    def __enter__(self):
        threading.Thread(target=self._gateway.serve_forever, args=(0.005,), daemon=True).start()
        return super().__enter__()

    def __exit__(self, *_):
        self._gateway.shutdown()
        self._gateway.server_close()
        super().__exit__()

    def put(self, bucket, key, body, headers=None):
        own = {
            "Ais-Checksum-Type": "xxhash2",
            "Ais-Checksum-Value": xxhash.xxh64_hexdigest(body),
            "Ais-Version": str(next(self._version_numbers)),
        }
        if self.provider == "ais":
            own["ETag"] = f'"v1-{own["Ais-Checksum-Value"]}-{secrets.token_hex(6)}"'
        return super().put(bucket, key, body, own | (headers or {}))

    def finish_deletes(self):
        while self._doomed:
            bucket, key = self._doomed.pop()
            self._copies.create_bucket(bucket)
            self._copies.delete(bucket, key)
            self.delete(bucket, key)

    def put_through(self, bucket, key, body, headers=None):
        """Write as the cluster's own clients do, which leaves no stale copy."""
        self._copies.create_bucket(bucket)
        self._copies.delete(bucket, key)
        return self.put(bucket, key, body, headers)

    def answer(self, call, *, ignore_range=False):
        is_native = call.bucket == "v1"
        path = call.key.partition("/")[2] if is_native else call.key
        bucket, _, key = path.partition("/")
        call = replace(call, bucket=bucket, key=key, headers=_without_conditions(call.headers))
        if is_native:
            return self._native(call)
        if not bucket:
            names = "".join(f"<Bucket>{elements(Name=name)}</Bucket>" for name in self.buckets)
            return document(200, "ListAllMyBucketsResult", f"<Buckets>{names}</Buckets>")
        if bucket not in self.buckets:
            return error_reply(404, "NoSuchBucket")
        if not key:
            return self._about_bucket(call)
        key = posixpath.normpath(key.partition("?")[0])
        call = replace(call, key=key)
        self._copies.create_bucket(bucket)
        copies, backend = self._copies.buckets[bucket].current, self.buckets[bucket].current
        if call.method == "DELETE" and "uploadId" not in call.query and key not in backend:
            return error_reply(404, "NoSuchKey")
        if call.method not in ("GET", "HEAD"):
            copies.pop(key, None)
            return self._upload(call) or super().answer(call)
        if call.method == "GET" and call.query.get("latest-ver") == "true":
            copies.pop(key, None)
        if call.method == "GET" and key in backend:
            copies.setdefault(key, backend[key])
        reply = self._copies.answer(call) if key in copies else super().answer(call)
        return _as_s3_head(reply) if call.method == "HEAD" else _as_s3_get(reply)

    def _native(self, call):
        if not call.bucket:
            listed = [{"name": name, "provider": self.provider} for name in self.buckets]
            return _json(200, listed) if self.may_list_buckets else _json(403, {"status": 403})
        if call.bucket not in self.buckets or call.query.get("provider", "ais") != self.provider:
            return _json(404, {"status": 404})
        if call.key:
            return self._native_head(call)
        if call.method == "HEAD":
            return Reply(200, {"Ais-Bucket-Props": '{"backend_bck":{"name":"","provider":""}}'})
        return self._native_page(call)

    def _native_head(self, call):
        self._copies.create_bucket(call.bucket)
        copy = self._copies.buckets[call.bucket].current.get(call.key)
        latest = self.buckets[call.bucket].current.get(call.key)
        is_own = self.provider == "ais"
        if call.query.get("latest-ver") == "true":
            if is_own and latest:
                raise ConnectionAbortedError  # the node dereferences nil, and Go hangs up
            return Reply(_latest_status(copy, latest))
        if not (stored := copy or latest):
            return Reply(404)
        headers = {name: text for name, text in stored.headers.items() if name.startswith("Ais-")}
        if stored.etag and not is_own:
            headers["Ais-Custom-Md"] = "ETag=" + stored.etag.strip('"')
        headers["ais-custom-md"] = f"Content-Type={stored.headers['Content-Type']}"
        return Reply(200, headers | {"Ais-Present": str(bool(copy or is_own)).lower()})

    def _native_page(self, call):
        asked = json.loads(call.body)["value"]
        prefix, flags, found = asked["prefix"], int(asked["flags"]), {}
        if asked.get("start_after") and self.provider != "ais":
            return _json(400, {"status": 400})
        current, is_own = self.buckets[call.bucket].current.copy(), self.provider == "ais"
        if is_own and any(key.startswith(f"{prefix}/") for key in current):
            prefix += "/"  # a node that finds a directory of that name looks no further
        for key, stored in current.items():
            if key.startswith(prefix) and key > asked["continuation_token"]:
                folder, cut, _ = key[len(prefix) :].partition(
                    "/" if flags & _NO_RECURSION else "\0"
                )
                found[prefix + folder + cut] = stored
        names = sorted(name for name in found if name > asked["continuation_token"])
        if is_own:  # a node walks its directories, and the gateway sorts each page
            names.sort(key=lambda name: name.split("/"))
        page = sorted(names[: min(asked["pagesize"], self.page_keys)])
        entries = [self._entry(name, found[name]) for name in page]
        entries = [it for it in entries if not (flags & _NO_FOLDERS and it["flags"])]
        token = page[-1] if len(names) > len(page) else ""
        return _json(200, {"uuid": "x", "continuation_token": token, "entries": entries or None})

    def _entry(self, name, stored):
        if name.endswith("/"):
            return {"name": name, "flags": _IS_FOLDER}
        entry = {"name": name, "size": str(len(stored.body)), "flags": 0}
        if self.provider == "ais":
            checksum = stored.headers["Ais-Checksum-Value"]
            return entry | {"checksum": checksum, "atime": "2025-01-01T12:00:00Z"}
        etag = (stored.etag or "").strip('"')
        custom = f"[ETag:{etag} LastModified:2025-01-01T12:00:00Z]"
        return entry | {"checksum": etag, "custom-md": custom}

    def _about_bucket(self, call):
        if "location" in call.query:
            return document(200, "LocationConstraint", "")
        if "delete" in call.query:
            keys = [key.text for key in ElementTree.fromstring(call.body).iterfind(".//{*}Key")]
            self._doomed += [(call.bucket, key) for key in keys]
            if not self.defers_deletes:
                self.finish_deletes()
            deleted = "".join(f"<Deleted>{elements(Key=key)}</Deleted>" for key in keys)
            return document(200, "DeleteResult", deleted)
        if call.method == "GET" and "versioning" not in call.query:
            return error_reply(501, "NotImplemented")  # warmget must not use its S3 listing
        return super().answer(call)

    def _upload(self, call):
        labels = {name: value for name, value in call.headers.items() if _LABEL.fullmatch(name)}
        if call.method == "PUT" and "uploadId" not in call.query:
            return Reply(200, {"ETag": self.put(call.bucket, call.key, call.body, labels).etag})
        names = {"Bucket": call.bucket, "Key": call.key}
        if "uploads" in call.query:
            self._uploads[name := secrets.token_hex(8)] = {}, labels
            return document(200, "InitiateMultipartUploadResult", elements(**names, UploadId=name))
        if "uploadId" not in call.query:
            return None
        parts, labels = self._uploads[call.query["uploadId"]]
        if call.method == "PUT":
            parts[call.query["partNumber"]] = call.body
            return Reply(200, {"ETag": f'"{xxhash.xxh64_hexdigest(call.body)}"'})
        del self._uploads[call.query["uploadId"]]
        if call.method == "DELETE":
            return Reply(204)
        numbers = ElementTree.fromstring(call.body).iterfind(".//{*}PartNumber")
        body = b"".join(parts[each.text] for each in numbers)
        stored = self.put(call.bucket, call.key, body, labels)
        return document(200, "CompleteMultipartUploadResult", elements(**names, ETag=stored.etag))


def _json(status, value):
    return Reply(status, {"Content-Type": "application/json"}, json.dumps(value).encode())


def _latest_status(copy, latest):
    if latest is None:
        return 410
    return 200 if copy in (None, latest) else 409


def _without_conditions(headers):
    kept = Message()
    for name, value in headers.items():
        if not name.lower().startswith("if-"):
            kept[name] = value
    return kept


def _as_s3_get(reply):
    """It has no checksum, no version, and one type for every object."""
    kept = {name: text for name, text in reply.headers.items() if not name.startswith("Ais-")}
    kept = {name.title(): text for name, text in kept.items()}
    if reply.status < 300:
        kept["Content-Type"] = "application/octet-stream"
    return replace(reply, headers=kept)


def _as_s3_head(reply):
    """It has the checksum as metadata, and no version."""
    headers = reply.headers
    headers.pop("Ais-Version", None)
    if "Ais-Checksum-Type" in headers:
        headers["x-amz-meta-ais-cksum-type"] = headers.pop("Ais-Checksum-Type")
        headers["x-amz-meta-ais-cksum-val"] = headers.pop("Ais-Checksum-Value")
    return reply


class _Gateway(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(OSError):
            super().handle()

    def log_message(self, *_):
        """The log that matters is the node's."""

    def handle_expect_100(self):
        return True  # a body is asked for only by reading it

    def serve(self):
        cluster, target = self.server.cluster, self.requestline.split(" ")[1]
        is_about_an_object = target.partition("?")[0].count("/") > 2
        is_about_an_object &= not target.startswith("/v1/buckets")
        if self.headers["Authorization"] != f"Bearer {TOKEN}":
            self._send(401, {"Connection": "close"})
        elif is_about_an_object and cluster.redirects:
            location = f"{cluster.location}{target}{'&' if '?' in target else '?'}pid=gateway"
            unread = {"Connection": "close"} if self.headers["Content-Length"] else {}
            self._send(301 if self.command == "GET" else 307, {"Location": location} | unread)
        else:
            self._relay(cluster, target)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def _relay(self, cluster, target):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        headers = {n: v for n, v in self.headers.items() if n not in ("Authorization", "Expect")}
        with contextlib.closing(HTTPConnection(urlsplit(cluster.url).netloc)) as node:
            node.request(self.command, target, body, headers)
            answer = node.getresponse()
            self._send(answer.status, dict(answer.headers), answer.read())

    def _send(self, status, headers, body=b""):
        self.send_response_only(status)
        for name, value in ({"Content-Length": "0"} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
