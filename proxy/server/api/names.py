"""The name that a provider's bucket goes by. Any key may ask, since `warmget get` has to."""

from aiohttp import web

from proxy.cache.buckets.buckets import Buckets
from proxy.server.api.call import ControlCall, Routes
from proxy.server.http.target import check_bucket_name

NAMES_PATH = "/_/api/names/"


class NameRoutes:
    def __init__(self, buckets: Buckets) -> None:
        self._buckets = buckets
        self.routes: Routes = {f"{NAMES_PATH}([^/]+)/([^/]+)": {"GET": self._show}}

    async def _show(self, call: ControlCall, scheme: str, bucket: str) -> web.Response:
        check_bucket_name(bucket)
        name = self._buckets.name_for(scheme, bucket)
        call.grant.require(name)
        return web.json_response({"bucket": name})
