"""Showing, setting and resetting a bucket's properties."""

from aiohttp import web

from proxy.cache.buckets.buckets import Buckets
from proxy.errors import OriginError, RequestError
from proxy.freshness.properties import VERSIONING_ENABLED, PropertyError
from proxy.server.api.call import BUCKET_PATH, ControlCall, Routes


class PropertyRoutes:
    def __init__(self, buckets: Buckets) -> None:
        self._buckets = buckets
        self.routes: Routes = {
            f"{BUCKET_PATH}/props": {"GET": self._show, "PATCH": self._set, "DELETE": self._reset}
        }

    async def _show(self, call: ControlCall, name: str) -> web.Response:
        buckets = self._buckets
        try:
            versioned = await buckets.get(name).origin.keeps_versions(name)
        except OriginError:
            versioned = None
        properties = {VERSIONING_ENABLED: "unknown" if versioned is None else versioned}
        return web.json_response(
            {
                "bucket": name,
                "props": properties | buckets.get(name).properties.by_name(),
                "set_at_run_time": sorted(buckets.set_at_run_time(name)),
            }
        )

    async def _set(self, call: ControlCall, name: str) -> web.Response:
        try:
            await self._buckets.set_properties(name, await call.json_object(), call.grant.require)
        except PropertyError as error:
            raise RequestError(400, "InvalidProperty", str(error)) from None
        return await self._show(call, name)

    async def _reset(self, call: ControlCall, name: str) -> web.Response:
        await self._buckets.reset_properties(name)
        return await self._show(call, name)
