"""S3's XML documents, read and written. No I/O."""

import re
from collections.abc import AsyncIterator, Iterable
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from proxy.errors import RequestError, S3Error
from proxy.origin.protocol import Answer, Headers

# An element holds text, or further elements.
Fields = Iterable[tuple[str, "str | Fields"]]

_NAMESPACE = ' xmlns="http://s3.amazonaws.com/doc/2006-03-01/"'
_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]")


def answer(status: int = 200, headers: Headers = (), body: bytes = b"") -> Answer:
    async def pieces() -> AsyncIterator[bytes]:
        if body:
            yield body

    return Answer(status, [*headers, ("Content-Length", str(len(body)))], pieces())


def document(root: str, content: str | Fields, headers: Headers = (), status: int = 200) -> Answer:
    return written_document(root, write(content), headers, status)


def written_document(root: str, xml: str, headers: Headers = (), status: int = 200) -> Answer:
    namespace = _NAMESPACE if status == 200 else ""  # clients expect none on an error
    text = f'<?xml version="1.0" encoding="UTF-8"?>\n<{root}{namespace}>{xml}</{root}>'
    headers = [*headers, ("Content-Type", "application/xml")]
    return answer(status, headers, text.encode(errors="replace"))


def error_fields(error: S3Error) -> list[tuple[str, str]]:
    return [("Code", error.code), ("Message", error.message)]


def records(body: bytes, name: str) -> tuple[list[dict[str, str]], dict[str, str]]:
    """The fields of each of the root's children of that name, and the root's own fields."""
    try:
        text = body.decode("utf-8-sig")
        if "<!DOCTYPE" in text:
            raise malformed("it has a DOCTYPE")
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise malformed(str(error)) from None
    found = [_fields(each) for each in root.findall(f"{{*}}{name}")]
    if not found:
        raise malformed(f"it has no {name}")
    return found, _fields(root)


def malformed(reason: str) -> RequestError:
    return RequestError(400, "MalformedXML", f"The request's document cannot be used: {reason}.")


def _fields(element: ElementTree.Element) -> dict[str, str]:
    return {child.tag.rpartition("}")[2]: child.text or "" for child in element}


def write(content: str | Fields) -> str:
    if isinstance(content, str):
        # As S3 does. A strict parser then fails, where a substitute would name the wrong key.
        return _NOT_IN_XML.sub(lambda found: f"&#{ord(found[0])};", escape(content))
    return "".join(f"<{name}>{write(inner)}</{name}>" for name, inner in content)
