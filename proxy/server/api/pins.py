"""Pinning a prefix, unpinning it, and listing the pins."""

from aiohttp import web

from proxy.errors import RequestError
from proxy.origin.protocol import MAX_KEY_BYTES
from proxy.server.api.call import BUCKET_PATH, ControlCall, Routes
from proxy.store.eviction.pins import Pin
from proxy.store.maintenance import pinning
from proxy.store.store import Store


class PinRoutes:
    def __init__(self, store: Store) -> None:
        self._store = store
        self.routes: Routes = {
            "/_/api/pins": {"GET": self._list},
            f"{BUCKET_PATH}/pin": {"PUT": self._pin, "DELETE": self._unpin},
        }

    async def _list(self, call: ControlCall) -> web.Response:
        pins = await pinning.list_pins(self._store)
        visible = [pin._asdict() for pin in pins if call.grant.allows(pin.bucket)]
        return web.json_response({"pins": visible})

    async def _pin(self, call: ControlCall, bucket: str) -> web.Response:
        pin = _named_by(call, bucket)
        await pinning.set_pin(self._store, pin, pinned=True)
        return web.json_response(pin._asdict())

    async def _unpin(self, call: ControlCall, bucket: str) -> web.Response:
        pin = _named_by(call, bucket)
        if pin not in await pinning.list_pins(self._store):
            text = f"There is no pin on exactly s3://{bucket}/{pin.prefix}."
            raise RequestError(404, "NoSuchPin", text)
        await pinning.set_pin(self._store, pin, pinned=False)
        return web.json_response(pin._asdict())


def _named_by(call: ControlCall, bucket: str) -> Pin:
    prefix = call.query.get("prefix", "")
    if len(prefix.encode()) > MAX_KEY_BYTES:
        raise RequestError(400, "InvalidArgument", f"A prefix has up to {MAX_KEY_BYTES} bytes.")
    return Pin(bucket, prefix)
