"""One relay for every call that is not a cached read."""

from dataclasses import replace

from aiohttp import web
from multidict import CIMultiDict

from proxy.cache.cache import Cache
from proxy.cache.snapshots import relay as snapshots
from proxy.cache.writes import PendingWrite
from proxy.freshness.latest import QUERY_NAMES, wants_latest
from proxy.origin.protocol import Call, Origin
from proxy.server.access.chunks import ChunkChain
from proxy.server.http.target import READ_METHODS, Target, parse_query
from proxy.server.relay import effects
from proxy.server.relay.answers import Acknowledgement, pass_back
from proxy.server.relay.observing import is_listing, observed
from proxy.server.relay.upload import Observer, Upload, invite_body
from proxy.server.s3.object_read import SIGNATURE_PARAMETERS


async def relay(
    cache: Cache, request: web.BaseRequest, target: Target, chunks: ChunkChain | None
) -> web.StreamResponse:
    """Pass on a request that has been let in. `chunks` checks its chunks' signatures."""
    invite_body(request)
    upload = Upload(request, target, chunks)
    call = _call_for(request, target, upload)
    effects.refuse_form_upload(call)
    if effects.deletes_many(call):
        payload = await upload.read_ahead(effects.MAX_DELETE_BYTES)
    else:
        payload = await upload.read_ahead()
    goes_past = request.method in READ_METHODS and _wants_latest(request, target)
    bucket = cache.views.get(target.bucket, target.snapshot, latest=goes_past)
    origin = bucket.origin
    keys = effects.changed_keys(call, payload)
    snapshots.refuse_writes(bucket.snapshot, call, keys)
    source = snapshots.copy_source_bucket(call)
    if source and (frozen := cache.views.get(source, target.snapshot).snapshot):
        upload.headers = CIMultiDict(snapshots.with_frozen_source(frozen, call))
    if not keys:
        if bucket.properties.validates and is_listing(call):
            upload.headers["Cache-Control"] = "no-cache"  # it may stand in for validating HEADs
        sent_at = cache.store.volume.shared.now()
        async with origin.relay(await _with_body(call, upload, None)) as answer:
            answer = await observed(cache.listings, bucket, call, answer, sent_at)
            return await pass_back(request, answer)
    length = upload.length if effects.puts_its_payload(call) else None
    async with cache.writing(
        target.bucket, keys, payload_length=length, snapshot=target.snapshot
    ) as write:
        acknowledgement = await _write(origin, request, call, upload, write)
    return await acknowledgement.send()


async def _write(
    origin: Origin, request: web.BaseRequest, call: Call, upload: Upload, write: PendingWrite
) -> Acknowledgement:
    with upload.sending(write):
        async with origin.relay(await _with_body(call, upload, write.observer)) as answer:
            acknowledgement = Acknowledgement(request, answer)
            await acknowledgement.receive()
    if acknowledgement.is_final:
        write.settle(answer.headers if answer.status == 200 else None)
    return acknowledgement


def _wants_latest(request: web.BaseRequest, target: Target) -> bool:
    return target.latest or wants_latest(target.query, request.headers.get("Cache-Control", ""))


def _call_for(request: web.BaseRequest, target: Target, upload: Upload) -> Call:
    is_latest = wants_latest(target.query, "") or target.latest
    # On a write, the header would be stored with the object.
    if is_latest and request.method in READ_METHODS:
        upload.headers["Cache-Control"] = "no-cache"
    query = [
        (name, value)
        for name, value in parse_query(request.raw_path.partition("?")[2])
        if name not in QUERY_NAMES and name.lower() not in SIGNATURE_PARAMETERS
    ]
    return Call(request.method, target.bucket, target.key, query, list(upload.headers.items()))


async def _with_body(call: Call, upload: Upload, observer: Observer | None) -> Call:
    body = await upload.body(observer)
    return replace(call, headers=list(upload.headers.items()), body=body)
