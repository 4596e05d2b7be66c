"""The S3 that the scripted origin speaks when nothing goes wrong: calls in, replies out."""

import gzip
import hashlib
import itertools
import re
import secrets
from dataclasses import dataclass, field
from email.message import Message
from email.utils import format_datetime, parsedate_to_datetime
from urllib.parse import quote
from xml.etree import ElementTree
from xml.sax.saxutils import escape

LAST_MODIFIED = "Wed, 01 Jan 2025 12:00:00 GMT"
_KEPT_FROM_A_PUT = re.compile(r"content-(type|encoding|language|disposition)|x-amz-meta-.*", re.I)


@dataclass
class Call:
    """One request as the origin received it, and what became of it."""

    method: str
    target: str  # path and query, as sent
    bucket: str
    key: str
    query: dict
    headers: Message
    body: bytes = b""
    status: int | None = None
    bytes_sent: int = 0
    finished: bool = False


@dataclass
class Reply:
    status: int
    headers: dict = field(default_factory=dict)
    body: bytes = b""
    is_chunked: bool = False


@dataclass
class Stored:
    body: bytes
    headers: dict
    listed_etag: str | None = None  # for a store that lists another than its HEAD gives

    @property
    def etag(self):
        return self.headers.get("ETag")

    @property
    def etag_in_listings(self):
        return self.listed_etag or self.etag

    @property
    def version(self):
        return self.headers.get("x-amz-version-id")


class DeleteMarker(Stored):
    pass


@dataclass
class Bucket:
    versioned: bool = False
    requester_pays: bool = False
    current: dict = field(default_factory=dict)
    versions: dict = field(default_factory=dict)  # by key and version
    history: dict = field(default_factory=dict)  # by key: versions and delete markers, newest first


def elements(**texts):
    escaped = {name: escape(str(text), {"\r": "&#13;"}) for name, text in texts.items()}
    return "".join(f"<{name}>{text}</{name}>" for name, text in escaped.items())


def document(status, root, content):
    text = f'<?xml version="1.0" encoding="UTF-8"?>\n<{root}>{content}</{root}>'
    return Reply(status, {"Content-Type": "application/xml"}, text.encode())


def error_reply(status, code):
    return document(status, "Error", elements(Code=code, Message=f"Scripted {code}."))


class MemoryS3:
    def __init__(self):
        self.buckets = {}
        self.page_keys = 1000  # S3 may give fewer than were asked for
        self._version_numbers = itertools.count(1)

    def create_bucket(self, name, *, versioned=False):
        self.buckets.setdefault(name, Bucket()).versioned = versioned

    def put(self, bucket, key, body, headers=None, *, at=None):
        """Store an object, making its bucket if need be. A header set to None is left out.

        `at` is its time, in UTC.
        """
        home = self.buckets.setdefault(bucket, Bucket())
        chosen = {
            "ETag": f'"{hashlib.md5(body).hexdigest()}"',
            "Last-Modified": _http_date(at),
            "Content-Type": "binary/octet-stream",
            "x-amz-version-id": f"v{next(self._version_numbers)}" if home.versioned else None,
            **(headers or {}),
        }
        stored = Stored(body, {name: text for name, text in chosen.items() if text is not None})
        home.current[key] = home.versions[key, stored.version or "null"] = stored
        home.history[key] = [stored, *_other_versions(home, key, stored.version)]
        return stored

    def delete(self, bucket, key, *, at=None):
        """In a versioned bucket this leaves a delete marker."""
        home = self.buckets[bucket]
        home.current.pop(key, None)
        if home.versioned:
            # Numbered apart, so that a test can still foretell the ids of its objects' versions.
            version = f"marker{len(home.history.get(key, ()))}-{secrets.token_hex(4)}"
            facts = {"Last-Modified": _http_date(at), "x-amz-version-id": version}
            home.history[key] = [DeleteMarker(b"", facts), *home.history.get(key, ())]
        else:
            home.versions.pop((key, "null"), None)
            home.history[key] = _other_versions(home, key, None)

    def delete_version(self, bucket, key, version):
        """Remove a version or a delete marker for good. The one before it may become current."""
        home = self.buckets[bucket]
        home.versions.pop((key, version), None)
        home.history[key] = left = _other_versions(home, key, version)
        if left and not isinstance(left[0], DeleteMarker):
            home.current[key] = left[0]
        else:
            home.current.pop(key, None)

    def answer(self, call, *, ignore_range=False):
        bucket = self.buckets.get(call.bucket)
        if bucket is None:
            return error_reply(404, "NoSuchBucket")
        if bucket.requester_pays and call.headers["x-amz-request-payer"] != "requester":
            return error_reply(403, "AccessDenied")
        match call.method, bool(call.key):
            case "GET", True if "attributes" in call.query:
                return _attributes(bucket.current.get(call.key))
            case "GET" | "HEAD", True:
                return _read(bucket, call, ignore_range)
            case "GET", False if "versioning" in call.query:
                status = elements(Status="Enabled") if bucket.versioned else ""
                return document(200, "VersioningConfiguration", status)
            case "GET", False if "versions" in call.query:
                return _list_versions(bucket, call, self.page_keys)
            case "GET", False:
                return _list(bucket, call, self.page_keys)
            case "HEAD", False:
                return Reply(200)
            case "PUT", True:
                kept = {n: text for n, text in call.headers.items() if _KEPT_FROM_A_PUT.match(n)}
                return Reply(200, {"ETag": self.put(call.bucket, call.key, call.body, kept).etag})
            case "DELETE", True:
                self.delete(call.bucket, call.key)
                return Reply(204)
            case "POST", False if "delete" in call.query:
                for key in ElementTree.fromstring(call.body).iterfind(".//{*}Key"):
                    self.delete(call.bucket, key.text)
                return document(200, "DeleteResult", "")
            case "DELETE", False if not call.query:
                del self.buckets[call.bucket]
                return Reply(204)
        return error_reply(501, "NotImplemented")


def _http_date(moment):
    return format_datetime(moment, usegmt=True) if moment else LAST_MODIFIED


def _other_versions(bucket, key, version):
    unwanted = version or "null"
    return [each for each in bucket.history.get(key, ()) if (each.version or "null") != unwanted]


def _read(bucket, call, ignore_range):
    version = call.query.get("versionId")
    stored = bucket.versions.get((call.key, version)) if version else bucket.current.get(call.key)
    if stored is None:
        return error_reply(404, "NoSuchVersion" if version else "NoSuchKey")
    if not _if_match_holds(call.headers["If-Match"], stored.etag):
        return error_reply(412, "PreconditionFailed")
    is_gzip_at_gcs = stored.headers.get("x-goog-stored-content-encoding") == "gzip"
    if is_gzip_at_gcs and "gzip" not in call.headers.get("Accept-Encoding", ""):
        return _inflated(stored)
    wanted = None if ignore_range else _wanted_range(call.headers["Range"], len(stored.body))
    with_checksums = call.headers["x-amz-checksum-mode"] == "ENABLED" and wanted is None
    headers = {"Accept-Ranges": "bytes"} | {
        name: text
        for name, text in stored.headers.items()
        if with_checksums or not name.startswith("x-amz-checksum-")
    }
    if wanted is None:
        return Reply(200, headers, stored.body)
    if not wanted:
        return error_reply(416, "InvalidRange")
    headers["Content-Range"] = f"bytes {wanted.start}-{wanted.stop - 1}/{len(stored.body)}"
    return Reply(206, headers, stored.body[wanted.start : wanted.stop])


def _inflated(stored):
    """GCS's decompressive transcoding, which ignores any range and states no length."""
    headers = {name: text for name, text in stored.headers.items() if name != "Content-Encoding"}
    headers["ETag"] = f"W/{stored.etag}"
    return Reply(200, headers, gzip.decompress(stored.body), is_chunked=True)


def _attributes(stored):
    if stored is None:
        return error_reply(404, "NoSuchKey")
    facts = elements(ETag=stored.etag.strip('"'), ObjectSize=len(stored.body))
    return document(200, "GetObjectAttributesResponse", facts)


def _if_match_holds(wanted, etag):
    if wanted in (None, "*"):
        return True
    # If-Match compares strongly, so nothing satisfies it for a weak ETag.
    return bool(etag) and not etag.startswith("W/") and wanted.strip('"') == etag.strip('"')


def _wanted_range(header, size):
    """Parsed here and not by the proxy's own code, so that a fault in that cannot cancel out."""
    match = re.fullmatch(r"bytes=(\d+)-(\d*)|bytes=-(\d+)", header or "")
    if not match:
        return None
    first, last, suffix = match.groups()
    if suffix:
        return range(max(size - int(suffix), 0), size)
    return range(int(first), min(int(last) + 1, size) if last else size)


def _list(bucket, call, page_keys):
    prefix, delimiter = call.query.get("prefix", ""), call.query.get("delimiter")
    after = call.query.get("continuation-token") or call.query.get("start-after", "")
    is_v1 = "list-type" not in call.query
    after = call.query.get("marker", after) if is_v1 else after
    limit = min(int(call.query.get("max-keys", 1000)), page_keys)
    encoded = call.query.get("encoding-type") == "url"
    found = {}
    for key, stored in bucket.current.copy().items():
        if key.startswith(prefix):
            folder, cut, _ = key[len(prefix) :].partition(delimiter or "\0")
            found[prefix + folder + cut] = None if cut else stored
    names = sorted(name for name in found if name > after)
    page, truncated = names[:limit], len(names) > limit
    content = elements(Name=call.bucket, KeyCount=len(page), IsTruncated=str(truncated).lower())
    if encoded:
        content += elements(EncodingType="url")
    if truncated and page:
        content += elements(NextContinuationToken=page[-1])
        if is_v1 and delimiter:
            content += elements(NextMarker=quote(page[-1]) if encoded else page[-1])
    content += "".join(_listed(quote(name) if encoded else name, found[name]) for name in page)
    return document(200, "ListBucketResult", content)


def _listed(name, stored):
    if stored is None:
        return f"<CommonPrefixes>{elements(Prefix=name)}</CommonPrefixes>"
    return f"<Contents>{_facts(name, stored)}</Contents>"


def _facts(name, stored):
    try:
        moment = parsedate_to_datetime(stored.headers.get("Last-Modified"))
    except ValueError:  # a test has left the header out, or spoiled it
        moment = parsedate_to_datetime(LAST_MODIFIED)
    size = "" if isinstance(stored, DeleteMarker) else elements(Size=len(stored.body))
    modified = elements(LastModified=f"{moment:%Y-%m-%dT%H:%M:%S}.000Z")
    etag = elements(ETag=stored.etag_in_listings) if stored.etag else ""
    return elements(Key=name) + size + modified + etag


def _list_versions(bucket, call, page_keys):
    prefix, after = call.query.get("prefix", ""), call.query.get("key-marker", "")
    encode = quote if call.query.get("encoding-type") == "url" else str
    found = [
        (key, stored.version or "null", stored, stored is history[0])
        for key, history in sorted(bucket.history.copy().items())
        if key.startswith(prefix) and key >= after
        for stored in history
    ]
    places = [row[:2] for row in found]
    marker = after, call.query.get("version-id-marker")
    start = places.index(marker) + 1 if marker in places else sum(k == after for k, _ in places)
    stop = start + min(int(call.query.get("max-keys", 1000)), page_keys)
    page, truncated = found[start:stop], stop < len(found)
    content = elements(Name=call.bucket, IsTruncated=str(truncated).lower())
    if encode is quote:
        content += elements(EncodingType="url")
    if truncated and page:
        content += elements(NextKeyMarker=encode(page[-1][0]), NextVersionIdMarker=page[-1][1])
    for key, version, stored, is_latest in page:
        kind = "DeleteMarker" if isinstance(stored, DeleteMarker) else "Version"
        place = elements(VersionId=version, IsLatest=str(is_latest).lower())
        content += f"<{kind}>{_facts(encode(key), stored)}{place}</{kind}>"
    return document(200, "ListVersionsResult", content)
