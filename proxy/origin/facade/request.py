"""A call, taken apart. What it asks for and a cloud would silently not do is refused."""

from proxy.errors import RequestError
from proxy.origin.facade.bodies import Payload
from proxy.origin.facade.cloud import HIDDEN, not_implemented
from proxy.origin.protocol import Call, ObjectRef
from proxy.origin.s3.headers import for_origin

_UNSUPPORTED_HEADERS = (
    "x-amz-acl",
    "x-amz-copy-source-if-modified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-unmodified-since",
    "x-amz-copy-source-server-side-encryption",
    "x-amz-grant-",
    "x-amz-if-match-",
    "x-amz-object-lock-",
    "x-amz-rename-source",
    "x-amz-server-side-encryption",
    "x-amz-storage-class",
    "x-amz-tagging",
    "x-amz-website-redirect-location",
    "x-amz-write-offset-bytes",
)
# These ask for nothing but what happens anyway.
_HARMLESS_HEADERS = (
    ("x-amz-acl", "bucket-owner-full-control"),
    ("x-amz-acl", "private"),
    ("x-amz-server-side-encryption", "AES256"),
    ("x-amz-storage-class", "STANDARD"),
    ("x-amz-tagging", ""),
    ("x-amz-tagging-directive", "COPY"),
    ("x-amz-tagging-directive", "REPLACE"),
)


class Request:
    def __init__(self, call: Call) -> None:
        self.ref = visible(ObjectRef(call.bucket, call.key))
        self.query: dict[str, str] = {}
        self.headers: dict[str, str] = {}  # names in lower case
        headers = list(call.headers)
        for name, value in call.query:
            if name.lower().startswith("x-amz-"):  # a presigned URL has headers here
                headers.append((name, value))
            elif name != "x-id":
                self.query[name] = value
        for name, value in for_origin(headers):
            self._add_header(name.lower(), value)
        self.payload = Payload(call.body, self.headers)

    def _add_header(self, name: str, value: str) -> None:
        if name.startswith(_UNSUPPORTED_HEADERS) and (name, value) not in _HARMLESS_HEADERS:
            raise not_implemented(f"the {name} header")
        known = self.headers.get(name, value)
        self.headers[name] = value if known == value else f"{known},{value}"


def visible(ref: ObjectRef) -> ObjectRef:
    if ref.key.startswith(HIDDEN):
        raise RequestError(403, "AccessDenied", f"Keys under {HIDDEN} are kept for uploads.")
    return ref


def whole_number(text: str, name: str) -> int:
    if not (text.isascii() and text.isdecimal() and len(text) <= 10):
        raise invalid_argument(f"{name} must be a whole number.")
    return int(text)


def invalid_argument(message: str) -> RequestError:
    return RequestError(400, "InvalidArgument", message)
