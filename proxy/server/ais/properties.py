"""A bucket's properties, in the nested form that AIStore gives them."""

import json
from typing import Any

from aiohttp import web

from proxy.cache.buckets.buckets import Buckets
from proxy.errors import OriginError
from proxy.freshness.names import NO_BACKEND, split_url
from proxy.freshness.properties import BACKEND, VERSIONING_ENABLED, PropertyError
from proxy.server.ais.call import Action, AisCall, invalid, parse_options
from proxy.server.ais.names import BucketName

# The `ais` command compares a bucket's properties with the cluster's, and needs each of these.
_CONFIG_SECTIONS = ("checksum", "chunks", "ec", "lru", "mirror", "rate_limit", "write_policy")
_EVERY_RIGHT = str(2**64 - 1)  # rights go with the caller's key, and not with the bucket


def cluster_config(call: AisCall) -> web.Response:
    """As of a cluster in which every feature is off."""
    call.accept("what")
    return web.json_response({section: {} for section in _CONFIG_SECTIONS})


class BucketProperties:
    def __init__(self, buckets: Buckets) -> None:
        self._buckets = buckets
        self.actions: dict[tuple[str, str], Action] = {
            ("PATCH", "set-bprops"): self._set,
            ("PATCH", "reset-bprops"): self._reset,
        }

    async def show(self, call: AisCall) -> web.Response:
        """Any key may learn that its bucket exists. The properties are an admin's to see."""
        call.accept("dont_add_remote_bck_md")  # we keep no table of buckets to add it to
        bucket = self._buckets.get(call.bucket)
        values: dict[str, Any] = bucket.properties.by_name()
        try:
            values[VERSIONING_ENABLED] = await bucket.origin.keeps_versions(bucket.name)
        except OriginError as error:
            if error.status == 404:
                raise
            values[VERSIONING_ENABLED] = None
        if not call.grant.admin:
            return web.Response()
        backend = split_url(values[BACKEND])
        values[f"{BACKEND}.name"] = backend.bucket if backend else ""
        values[f"{BACKEND}.provider"] = (
            BucketName(provider=backend.provider).cloud if backend else ""
        )
        values["provider"] = BucketName(provider=call.query.get("provider", "")).cloud
        values["access"] = _EVERY_RIGHT
        del values[BACKEND]
        return web.Response(headers={"Ais-Bucket-Props": json.dumps(_nested(values))})

    async def _set(self, call: AisCall, value: object) -> web.Response:
        call.accept()
        call.grant.require_admin()
        if not isinstance(value, dict):
            raise invalid("The properties must be a JSON object.")
        if isinstance(value.get(BACKEND), dict):
            backend = parse_options(value[BACKEND], BucketName)
            value[BACKEND] = f"{backend.scheme}://{backend.name}" if backend.name else NO_BACKEND
        try:
            await self._buckets.set_properties(call.bucket, value, call.grant.require)
        except PropertyError as error:
            raise invalid(str(error)) from None
        return web.Response()

    async def _reset(self, call: AisCall, _: object) -> web.Response:
        call.accept()
        call.grant.require_admin()
        await self._buckets.reset_properties(call.bucket)
        return web.Response()


def _nested(values: dict[str, Any]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for name, value in values.items():
        section, _, field = name.rpartition(".")
        (document.setdefault(section, {}) if section else document)[field] = value
    return document
