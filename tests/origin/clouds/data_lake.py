"""A stand-in for the listings and reads of an Azure account with a hierarchical namespace.

As Azure documents: directories are listed as empty blobs, `/` sorts lowest in a recursive listing,
and a SAS expiration policy blocks any SAS that has no signed start.
"""

from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qsl, unquote, urlsplit

from proxy.origin.ranges import ByteRange
from tests.support.memory_s3 import LAST_MODIFIED, elements

BODY = b"contents"


def kinds_of(keys):
    """By the name of each file and of each directory above one."""
    folders = {key[:at] for key in keys for at, each in enumerate(key) if each == "/"}
    return dict.fromkeys(keys, "file") | dict.fromkeys(folders, "directory")


def list_names(kinds, prefix, delimiter, start, limit):
    """A page's names, and the name that the next one starts from."""
    names = [name for name in kinds if name.startswith(prefix)]
    if delimiter:
        level = [name for name in names if "/" not in name.removeprefix(prefix)]
        names = sorted(name + "/" * (kinds[name] == "directory") for name in level)
        names = [name for name in names if name >= start]
    else:
        paths = sorted(name.split("/") for name in names)
        names = ["/".join(path) for path in paths if path >= start.split("/")]
    return names[:limit], "".join(names[limit : limit + 1])


class DataLake(BaseHTTPRequestHandler):
    """Its server has the `kinds`."""

    def do_GET(self):
        address = urlsplit(self.path)
        query = dict(parse_qsl(address.query))
        if "sig" in query and "st" not in query:
            return self._refuse(403, "AuthorizationFailure")
        if query.get("comp") == "list":
            return self._list(query)
        kind = self.server.kinds.get(unquote(address.path).split("/", 3)[3])
        if not kind:
            return self._refuse(404, "BlobNotFound")
        if kind == "directory" and self.command == "DELETE":
            return self._refuse(409, "DirectoryIsNotEmpty")
        if kind == "directory" and self.headers["Range"]:
            return self._refuse(416, "InvalidRange")
        headers = {"ETag": '"0x8D"', "Last-Modified": LAST_MODIFIED, "x-ms-resource-type": kind}
        if asked := ByteRange.parse(self.headers.get("Range", "")):
            start, stop = asked.within(len(BODY))
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(BODY)}"
            return self._answer(206, headers, BODY[start:stop])
        return self._answer(200, headers, BODY if kind == "file" else b"")

    do_HEAD = do_DELETE = do_GET

    def log_message(self, *_):
        pass

    def _list(self, query):
        start = query.get("marker") or query.get("startFrom", "")
        asked = query.get("prefix", ""), query.get("delimiter"), start, int(query["maxresults"])
        names, marker = list_names(self.server.kinds, *asked)
        page = f"<Blobs>{''.join(map(self._entry, names))}</Blobs>{elements(NextMarker=marker)}"
        body = f"\ufeff<EnumerationResults>{page}</EnumerationResults>".encode()
        self._answer(200, {"Content-Type": "application/xml"}, body)

    def _entry(self, name):
        if name.endswith("/"):
            return f"<BlobPrefix>{elements(Name=name)}</BlobPrefix>"
        kind = self.server.kinds[name]
        facts = {"Last-Modified": LAST_MODIFIED, "Content-Length": len(BODY) * (kind == "file")}
        properties = elements(**facts, Etag="0x8D", ResourceType=kind, BlobType="BlockBlob")
        return f"<Blob>{elements(Name=name)}<Properties>{properties}</Properties></Blob>"

    def _refuse(self, status, code):
        self._answer(status, {"x-ms-error-code": code}, b"")

    def _answer(self, status, headers, body):
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)
