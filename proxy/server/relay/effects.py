"""Which cached objects a call may change. A call that is not known is taken to change its target.

No I/O.
"""

from collections.abc import Mapping
from xml.parsers import expat

from proxy.errors import RequestError
from proxy.origin.protocol import MAX_KEY_BYTES, Call, Headers
from proxy.server.http.target import READ_METHODS, check_key_length, decode

# Room for as many keys as S3 takes, of the greatest length, with every character escaped.
MAX_DELETE_BYTES = 2**23
_MAX_DELETED_KEYS = 1000

# Settings of a bucket that no answer to a read shows.
_UNSEEN_SETTINGS = frozenset(
    {
        *("accelerate", "analytics", "cors", "intelligent-tiering", "inventory", "logging"),
        *("metrics", "notification", "tagging", "website"),
    }
)
_NOT_THE_OBJECT = (
    "x-amz-copy-source",
    "x-amz-rename-source",
    "x-amz-write-offset-bytes",
    "x-amz-server-side-encryption-customer-algorithm",  # its plain text must not be kept
)


def refuse_form_upload(call: Call) -> None:
    """A form names its key and carries its signature in the body, where neither can be replaced."""
    is_form = "multipart/form-data" in _headers(call).get("content-type", "").lower()
    is_multipart_call = call.key and (_selectors(call).keys() & {"uploads", "uploadId"})
    if call.method == "POST" and is_form and not is_multipart_call:
        message = "warmget does not relay uploads by HTML form. Use PUT, or a presigned PUT."
        raise RequestError(501, "NotImplemented", message)


def deletes_many(call: Call) -> bool:
    return call.method == "POST" and "delete" in _selectors(call)


def puts_its_payload(call: Call) -> bool:
    """Whether the object will be the payload, as any reader may have it."""
    is_plain_put = call.method == "PUT" and bool(call.key) and not _selectors(call)
    names = _headers(call).keys() | {name.lower() for name, _ in call.query}
    return is_plain_put and names.isdisjoint(_NOT_THE_OBJECT)


def changed_keys(call: Call, payload: bytes | None) -> list[str]:
    """The empty key stands for the whole bucket. `payload` is None if it is too large to hold."""
    if call.method in READ_METHODS or not call.bucket:
        return []
    if deletes_many(call):
        return [key for key in {call.key, *_listed_keys(payload)} if key]
    if not call.key:
        return [] if _spares_bucket(call) else [""]
    return [] if _spares_object(call) else [call.key, *_renamed_keys(call)]


def _spares_bucket(call: Call) -> bool:
    names = _selectors(call).keys() - {"id"}
    # Some clients try to create the bucket before every upload.
    return names <= _UNSEEN_SETTINGS if names else call.method == "PUT"


def _spares_object(call: Call) -> bool:
    """Only in exactly these forms: a lax origin takes a malformed part for the object itself."""
    selectors = _selectors(call)
    match call.method, sorted(selectors):
        case "POST", ["uploads"] | ["select", "select-type"]:
            return True
        case "PUT", ["partNumber", "uploadId"]:
            number = selectors["partNumber"]
            return bool(selectors["uploadId"]) and number.isascii() and number.isdigit()
        case "DELETE", ["uploadId"]:
            return bool(selectors["uploadId"])
    return False


def _renamed_keys(call: Call) -> list[str]:
    """Every key that an origin might take for the source of a rename."""
    keys: set[str] = set()
    for value in _rename_sources(call.headers):
        keys |= _source_keys(call.bucket, _decode_source(value))
    # A presigned URL has the header in its query, where a client may encode it once or twice.
    for value in _rename_sources(call.query):
        keys |= _source_keys(call.bucket, _decode_source(value)) | _readings(call.bucket, value)
    return [key for key in keys if 0 < len(key.encode()) <= MAX_KEY_BYTES]


def _rename_sources(fields: Headers) -> list[str]:
    return [value for name, value in fields if name.lower() == "x-amz-rename-source"]


def _decode_source(value: str) -> str:
    try:
        return decode(value)
    except RequestError:
        message = "The key in x-amz-rename-source is not valid UTF-8."
        raise RequestError(400, "InvalidArgument", message) from None


def _source_keys(bucket: str, source: str) -> set[str]:
    keys = _readings(bucket, source)
    check_key_length(min(keys, key=len))
    return keys


def _readings(bucket: str, source: str) -> set[str]:
    """A source may or may not begin with its bucket."""
    source = source.removeprefix("/")
    return {source, source.removeprefix(f"{bucket}/")}


def _selectors(call: Call) -> dict[str, str]:
    """The parameters that choose the operation. A presigned URL has headers among the others."""
    return {
        name: value
        for name, value in call.query
        if name != "x-id" and not name.lower().startswith("x-amz-")
    }


def _headers(call: Call) -> Mapping[str, str]:
    return {name.lower(): value for name, value in call.headers}


def _listed_keys(document: bytes | None) -> list[str]:
    if document is None:
        message = f"The list of objects to delete can have up to {MAX_DELETE_BYTES} bytes."
        raise RequestError(400, "MaxMessageLengthExceeded", message)
    try:
        keys = _KeyList().read(document)
    except (expat.ExpatError, ValueError, LookupError) as error:
        message = f"The list of objects to delete cannot be read: {error}."
        raise RequestError(400, "MalformedXML", message) from None
    for key in keys:
        check_key_length(key)
    return keys


class _KeyList:
    """The text of each Key element. What two parsers might read differently is refused."""

    _MAX_DEPTH = 8

    def __init__(self) -> None:
        self._keys: list[list[str]] = []
        self._path: list[str] = []

    def read(self, document: bytes) -> list[str]:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartDoctypeDeclHandler = self._refuse_doctype
        parser.StartElementHandler = self._start
        parser.EndElementHandler = lambda _: self._path.pop()
        parser.CharacterDataHandler = self._text
        parser.Parse(document, True)
        return ["".join(parts) for parts in self._keys]

    def _refuse_doctype(self, *_: object) -> None:
        raise ValueError("it has a DOCTYPE")

    def _start(self, name: str, _: object) -> None:
        if "Key" in self._path or len(self._path) == self._MAX_DEPTH:
            raise ValueError("its elements are nested wrongly")
        self._path.append(name.rpartition(":")[2])
        if self._path[-1] == "Key":
            self._keys.append([])
        if len(self._keys) > _MAX_DELETED_KEYS:
            raise ValueError(f"it names more than {_MAX_DELETED_KEYS} keys")

    def _text(self, text: str) -> None:
        if self._path[-1] == "Key":
            self._keys[-1].append(text)
