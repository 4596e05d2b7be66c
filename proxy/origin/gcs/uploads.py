"""Making objects: from a stream by a resumable upload, and from other objects by composing."""

import base64
import secrets
from collections.abc import AsyncIterable, Sequence
from contextlib import closing
from urllib.parse import parse_qs, urlsplit

import msgspec

from proxy.errors import OriginError
from proxy.origin.digests import hasher
from proxy.origin.facade.bodies import in_blocks
from proxy.origin.facade.cloud import Blob, Labels
from proxy.origin.facade.writes import for_each
from proxy.origin.gcs.client import JSON, UPLOAD_GOES_ON, Client, bucket_path, decode, object_path
from proxy.origin.gcs.resources import Object, fields_for, precondition
from proxy.origin.protocol import ObjectRef
from proxy.origin.s3.reply import bad_gateway

_MAX_COMPOSED = 32


async def upload(
    client: Client,
    ref: ObjectRef,
    body: AsyncIterable[bytes],
    labels: Labels,
    condition: str | None,
) -> Blob:
    """The object appears with the last block. GCS forgets a session that never gets one."""
    path = f"/upload{bucket_path(ref.bucket)}/o"
    session = await _begin(client, path, ref.key, labels, condition)
    checksum, start = hasher("crc32c"), 0
    async for block, is_last in in_blocks(body):
        checksum.update(block)
        stop = start + len(block)
        span = f"{start}-{stop - 1}" if block else "*"
        headers = [("Content-Range", f"bytes {span}/{stop if is_last else '*'}")]
        if is_last:
            headers.append(
                ("X-Goog-Hash", f"crc32c={base64.b64encode(checksum.digest()).decode()}")
            )
        with closing(await client.send("PUT", path, session, headers, block)) as reply:
            if is_last and reply.status != UPLOAD_GOES_ON:
                return (await decode(reply, Object)).blob()
            if reply.header("Range") != f"bytes=0-{stop - 1}":
                break
        start = stop
    raise OriginError(503, "SlowDown", "The origin kept only part of the upload: send it again.")


async def _begin(
    client: Client, path: str, key: str, labels: Labels, condition: str | None
) -> dict[str, str]:
    """The session's parameters. Its host is passed over, so that our token goes to no other."""
    query = {"uploadType": "resumable", "name": key, **precondition(condition)}
    fields = msgspec.json.encode(fields_for(labels))
    with closing(await client.send("POST", path, query, [JSON], fields)) as reply:
        session = parse_qs(urlsplit(reply.header("Location") or "").query)
    if "upload_id" not in session:
        raise bad_gateway("The origin gave the upload no id.")
    return {name: values[0] for name, values in session.items()}


async def reduce(client: Client, bucket: str, folder: str, sources: list[Blob]) -> list[Blob]:
    """Join neighbours into objects in `folder`, until one more `compose` can take them all."""

    async def join(group: list[Blob]) -> Blob:
        ref = ObjectRef(bucket, f"{folder}joined-{secrets.token_hex(8)}")
        return await compose(client, ref, group, Labels(), None)

    while len(sources) > _MAX_COMPOSED:
        starts = range(0, len(sources), _MAX_COMPOSED)
        sources = await for_each([sources[at : at + _MAX_COMPOSED] for at in starts], join)
    return sources


async def compose(
    client: Client, ref: ObjectRef, sources: Sequence[Blob], labels: Labels, condition: str | None
) -> Blob:
    named = [{"name": each.key, "generation": each.attributes.version} for each in sources]
    fields = {"sourceObjects": named, "destination": fields_for(labels)}
    path = f"{object_path(ref.bucket, ref.key)}/compose"
    return (await client.ask(Object, path, precondition(condition), fields)).blob()
