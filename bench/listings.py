"""The stand-in origin's listings. The folder `set-N/` of any bucket has N objects."""

import re
from bisect import bisect_right
from urllib.parse import parse_qsl

from bench.objects import Object, sample

_FOLDER = re.compile(r"/size-(\d+)/? (set-(\d+))(/?)")
PAGE_KEYS = 1000
_NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"


def folder(count: int) -> str:
    return f"set-{count}"


def list_page(path: str, raw_query: str) -> str | None:
    """A page as S3 writes it; None if the prefix is no such folder."""
    query = dict(parse_qsl(raw_query))
    match = _FOLDER.fullmatch(f"{path} {query.get('prefix')}")
    if match is None or "list-type" not in query:
        return None
    size, name, count = int(match[1]), match[2], int(match[3])
    if not match[4]:
        return _beside_folder(name) if query.get("delimiter") == "/" else None
    after = query.get("start-after", "")
    start = int(
        query.get("continuation-token")
        or bisect_right(range(count), after, key=lambda number: sample(size, number, name).key)
    )
    stop = min(start + PAGE_KEYS, count)
    token = f"<NextContinuationToken>{stop}</NextContinuationToken>" if stop < count else ""
    encoding = "<EncodingType>url</EncodingType>" if "encoding-type" in query else ""
    contents = "".join([_contents(sample(size, number, name)) for number in range(start, stop)])
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<ListBucketResult xmlns="{_NAMESPACE}">'
        f"<Name>size-{size}</Name><Prefix>{name}/</Prefix>{token}"
        f"<KeyCount>{stop - start}</KeyCount><MaxKeys>{PAGE_KEYS}</MaxKeys>{encoding}"
        f"<IsTruncated>{'true' if token else 'false'}</IsTruncated>{contents}</ListBucketResult>"
    )


def _beside_folder(name: str) -> str:
    return (
        f'<ListBucketResult xmlns="{_NAMESPACE}"><IsTruncated>false</IsTruncated>'
        f"<CommonPrefixes><Prefix>{name}/</Prefix></CommonPrefixes></ListBucketResult>"
    )


def _contents(item: Object) -> str:
    return (
        f"<Contents><Key>{item.key}</Key><LastModified>2024-01-01T00:00:00.000Z</LastModified>"
        f"<ETag>&quot;{item.ending.hex()}&quot;</ETag><Size>{item.size}</Size>"
        "<StorageClass>STANDARD</StorageClass></Contents>"
    )
