"""A stand-in for an AIStore cluster: a gateway that checks the token and redirects, and one node.

`cluster.put` writes to the cluster's backend. The node keeps its own copy of what it has served,
and looks at the backend again only when asked for the latest version.
"""

import base64
import contextlib
import hashlib
import re
import secrets
import ssl
import threading
from dataclasses import replace
from email.message import Message
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import quote, urlsplit
from xml.etree import ElementTree

import xxhash

from tests.support.memory_s3 import MemoryS3, Reply, document, elements, error_reply
from tests.support.scripted import ScriptedOrigin

TOKEN = "cluster-token-31337"
_TOKEN_ELEMENT = re.compile(rb"<NextContinuationToken>(.*)</NextContinuationToken>")
_LABEL = re.compile(r"content-(type|encoding)|cache-control|x-amz-meta-.*", re.I)


class Cluster(ScriptedOrigin):
    """`calls` are the node's. `location` replaces the node's address in redirects."""

    def __init__(self, certificates=None):
        super().__init__()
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
        return super().put(bucket, key, body, own | (headers or {}))

    def put_through(self, bucket, key, body, headers=None):
        """Write as the cluster's own clients do, which leaves no stale copy."""
        self._copies.create_bucket(bucket)
        self._copies.delete(bucket, key)
        return self.put(bucket, key, body, headers)

    def answer(self, call, *, ignore_range=False):
        is_native = call.bucket == "v1"
        bucket, _, key = (call.key[len("objects/") :] if is_native else call.key).partition("/")
        call = replace(call, bucket=bucket, key=key, headers=_without_conditions(call.headers))
        if not bucket:
            names = "".join(f"<Bucket>{elements(Name=name)}</Bucket>" for name in self.buckets)
            return document(200, "ListAllMyBucketsResult", f"<Buckets>{names}</Buckets>")
        if bucket not in self.buckets:
            return error_reply(404, "NoSuchBucket")
        if not key:
            return self._about_bucket(call)
        self._copies.create_bucket(bucket)
        copies, backend = self._copies.buckets[bucket].current, self.buckets[bucket].current
        if is_native:
            return Reply(_latest_status(copies.get(key), backend.get(key)))
        if call.method not in ("GET", "HEAD"):
            copies.pop(key, None)
            return self._upload(call) or super().answer(call)
        if call.method == "GET" and call.query.get("latest-ver") == "true":
            copies.pop(key, None)
        if call.method == "GET" and key in backend:
            copies.setdefault(key, backend[key])
        reply = self._copies.answer(call) if key in copies else super().answer(call)
        return _as_s3_head(reply) if call.method == "HEAD" else reply

    def _about_bucket(self, call):
        if "location" in call.query:
            return document(200, "LocationConstraint", "")
        if "marker" in call.query:
            call.query["start-after"] = call.query["marker"]
        reply = super().answer(call)
        if "delete" in call.query:
            keys = [key.text for key in ElementTree.fromstring(call.body).iterfind(".//{*}Key")]
            deleted = "".join(f"<Deleted>{elements(Key=key)}</Deleted>" for key in keys)
            return document(200, "DeleteResult", deleted)
        if "list-type" not in call.query:
            reply.body = _TOKEN_ELEMENT.sub(_as_marker, reply.body)
        return reply

    def _upload(self, call):
        labels = {name: value for name, value in call.headers.items() if _LABEL.fullmatch(name)}
        md5 = base64.b64encode(hashlib.md5(call.body).digest()).decode()
        if call.headers.get("Content-MD5", md5) != md5:
            return error_reply(400, "BadDigest")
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


def _as_marker(token):
    return elements(NextMarker=quote(token[1])).encode()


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
