"""A stand-in for what GCS documents and its emulator leaves out, laid over the emulator.

It adds preconditions, paging, the limits of compose, the generation of a download, the unpacking
of gzip and the text of a 404. Tests can have it fail, demand a token or a payer, or encrypt with a
Cloud KMS key, which keeps checksums out of listings.
"""

import gzip
import json
import re
from urllib.parse import parse_qsl, unquote, urlsplit

from gcp_storage_emulator.exceptions import NotFound
from gcp_storage_emulator.server import RequestHandler

_PATH = re.compile(r".*?/b/([^/]+)/o(?:/([^/]+))?(/compose)?")
_PAGE_ENTRIES = 3  # GCS may give fewer than were asked for


class _Encrypting:
    """The emulator's storage, in which every new object is under a Cloud KMS key."""

    def __init__(self, inner, kms_key):
        self._inner, self._kms_key = inner, kms_key

    def __getattr__(self, name):
        return getattr(self._inner, name)

    def create_file(self, bucket, key, content, resource, *rest):
        resource["kmsKeyName"] = self._kms_key
        return self._inner.create_file(bucket, key, content, resource, *rest)


def _as_listed(item):
    hidden = ("md5Hash", "crc32c") if "kmsKeyName" in item else ()
    return {name: value for name, value in item.items() if name not in hidden}


class StrictGcs(RequestHandler):
    def parse_request(self):
        """Returns whether the emulator is to go on with the request."""
        if not super().parse_request():
            return False
        address = urlsplit(self.path)
        self.query, self.found = dict(parse_qsl(address.query)), None
        token = getattr(self.server, "token", None)
        if token and self.headers["Authorization"] != f"Bearer {token}":
            return self._refuse(401, "Invalid Credentials")
        if failures := getattr(self.server, "failures", None):
            return self._refuse(failures.pop(), "Try again")
        payer = getattr(self.server, "payer", None)
        if payer and self.query.get("userProject") != payer:
            return self._refuse(400, "Bucket is a requester pays bucket but no user project given.")
        if kms_key := getattr(self.server, "kms_key", None):
            self.storage = _Encrypting(self.storage, kms_key)
        match = _PATH.fullmatch(address.path)
        if not match:
            return True
        if match[1] not in self.storage.buckets:
            return self._refuse(404, "The specified bucket does not exist.")
        key = unquote(match[2]) if match[2] else self.query.get("name")
        if key:
            return self._object(match[1], key, bool(match[3]))
        return self.command != "GET" or self._list(match[1])

    def end_headers(self):
        if getattr(self, "found", None):
            self.send_header("x-goog-generation", self.found["generation"])
        super().end_headers()

    def _object(self, bucket, key, is_compose):
        try:
            self.found = self.storage.get_file_obj(bucket, key)
        except NotFound:
            if self.command in ("GET", "DELETE"):
                return self._refuse(404, f"No such object: {bucket}/{key}")
        generation = self.found["generation"] if self.found else "0"
        if self.query.get("generation", generation) != generation:  # it keeps no past ones
            return self._refuse(404, f"No such object: {bucket}/{key}")
        if self.query.get("ifGenerationMatch", generation) != generation:
            return self._refuse(412, "Precondition Failed")
        if is_compose and self.rfile.peek(2**16).count(b'"generation"') > 32:
            return self._refuse(400, "Too many source objects")
        is_packed = self.query.get("alt") and self.found.get("contentEncoding") == "gzip"
        if is_packed and "gzip" not in self.headers.get("Accept-Encoding", ""):
            return self._answer(200, gzip.decompress(self.storage.get_file(bucket, key)))
        return True

    def _list(self, bucket):
        asked = self.query
        items, prefixes = self.storage.get_file_list(
            bucket, asked.get("prefix"), asked.get("delimiter")
        )
        by_name = dict.fromkeys(prefixes) | {item["name"]: _as_listed(item) for item in items}
        start = asked.get("pageToken") or asked.get("startOffset", "")
        names = sorted(name for name in by_name if name >= start)
        count = min(int(asked.get("maxResults", _PAGE_ENTRIES)), _PAGE_ENTRIES)
        page = {
            "kind": "storage#objects",
            "items": [by_name[name] for name in names[:count] if by_name[name]],
            "prefixes": [name for name in names[:count] if not by_name[name]],
        }
        if names[count:]:
            page["nextPageToken"] = names[count]
        return self._answer(200, json.dumps(page).encode())

    def _refuse(self, status, message):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        return self._answer(status, json.dumps({"error": {"message": message}}).encode())

    def _answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)
        return False
