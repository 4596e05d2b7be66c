"""Checking one bucket, by the reads that the server would make of it. Nothing is written."""

import json
from collections.abc import Awaitable
from contextlib import closing, suppress
from dataclasses import replace
from typing import TypeVar

from proxy.cli.doctor.finding import Finding, failure, fine, refusal, warning
from proxy.cli.doctor.origins import VIA, Examination
from proxy.cli.doctor.remedies import Step, remedy_for
from proxy.cli.urls import Location
from proxy.config.settings import Address, OriginSettings, Settings
from proxy.errors import S3Error, StartError
from proxy.freshness.names import SCHEMES, split_qualified, split_url
from proxy.origin.protocol import ObjectInfo, ObjectRef, Origin, PageQuery
from proxy.origin.ranges import ByteRange
from proxy.origin.registry import OriginClass, Registry, origin_class
from proxy.origin.retry_policy import RetryPolicy

T = TypeVar("T")

_KEYS_TO_CHOOSE_FROM = 100
_MOST_PAGES = 5
# Only snapshots and reads by version need these, so a role for plain reading may lack them.
_OPTIONAL = (Step.VERSION_LISTING, Step.VERSION)


async def check_bucket(settings: Settings, location: Location) -> list[Finding]:
    try:
        section, bucket = await _find(settings, location.bucket)
    except StartError as error:
        return [refusal(error, "do as that says, or correct the origin's section")]
    return await _Trial(section, settings.server.listen, Location(bucket, location.key)).run()


async def _find(settings: Settings, name: str) -> tuple[OriginSettings, str]:
    """The origin that the server would ask, and the bucket's name there."""
    sections: dict[Origin, OriginSettings] = {}

    def build(make: OriginClass, section: OriginSettings, _name: str) -> tuple[Origin, RetryPolicy]:
        origin = make(section, VIA)
        sections[origin] = section
        return origin, RetryPolicy.of(section)

    try:
        registry = Registry(settings, VIA, build=build)
    finally:
        for origin in sections:
            await origin.close()
    wanted = split_url(_backend_of(settings, name.removeprefix("ais:"))) or split_qualified(name)
    place = registry.find(wanted) if wanted else registry.place_of(name)
    if place is None:
        assert wanted
        raise StartError(
            f"no origin serves {SCHEMES[wanted.provider]}://; "
            f'add a section [origins.NAME] with provider = "{wanted.provider}"'
        )
    return sections[place.origin], place.bucket


def _backend_of(settings: Settings, name: str) -> str:
    """A property that was set at run time beats the config file's."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        stored = json.loads((settings.cache.dir / "properties.json").read_bytes())
        return str(stored["buckets"][name]["backend_bck"])
    return str(settings.buckets.get(name, {}).get("backend_bck", ""))


class _Trial(Examination):
    def __init__(self, settings: OriginSettings, listen: Address, location: Location) -> None:
        super().__init__(settings, listen)
        self._bucket, self._prefix = location

    async def _ask(self, origin: Origin) -> None:
        key = await self._attempt(Step.LISTING, self._choose_key(origin))
        if key is None and self._prefix and not self._prefix.endswith("/"):
            key = self._prefix  # a role that may not list may still read an object that it names
        if not key:
            text = "reads were not tried, for want of an object"
            self._findings.append(warning(text, "give an object's key, or a prefix that has some"))
            return
        ref = ObjectRef(self._bucket, key)
        if info := await self._attempt(Step.HEAD, origin.head(ref), ref):
            self._findings.append(fine(f"{Step.HEAD} works: {key}"))
        if read := await self._attempt(Step.RANGE, _read_a_byte(origin, ref, info), ref):
            self._findings.append(read)
        if info and read:
            await self._try_versions(origin, ref, info)

    async def _choose_key(self, origin: Origin) -> str:
        """Of an object that is long enough for a range, if there is one. Empty if there is none."""
        query, key = PageQuery(self._prefix, limit=_KEYS_TO_CHOOSE_FROM), ""
        for _ in range(_MOST_PAGES):
            page = await origin.list_page(self._bucket, query)
            long_enough = [each.key for each in page.objects if each.attributes.size > 1]
            key = next(iter(long_enough), key or next((each.key for each in page.objects), ""))
            if long_enough or not page.token:
                break
            query = query._replace(token=page.token)
        self._findings.append(fine(f"{Step.LISTING} works"))
        return key

    async def _try_versions(self, origin: Origin, ref: ObjectRef, info: ObjectInfo) -> None:
        version = info.attributes.version
        if not version or self._settings.provider == "ais":
            text = f"{Step.VERSION} was not tried: the origin keeps no versions of this object"
            self._findings.append(fine(text))
            return
        listing = origin.list_page(ref.bucket, PageQuery(ref.key, versions=True, limit=1))
        if await self._attempt(Step.VERSION_LISTING, listing):
            self._findings.append(fine(f"{Step.VERSION_LISTING} works"))
        named = ref._replace(version_id=version)
        if await self._attempt(Step.VERSION, _read_a_byte(origin, named, info)):
            self._findings.append(fine(f"{Step.VERSION} works: {version}"))

    async def _attempt(
        self, step: Step, call: Awaitable[T], ref: ObjectRef | None = None
    ) -> T | None:
        """None if it fails, which is then among the findings."""
        try:
            return await call
        except S3Error as error:
            text = f"{step} fails ({error.code}: {error.message})"
            is_unsigned = self._lacks_credentials or self._settings.anonymous
            remedy = remedy_for(error, step, self._settings, is_unsigned=is_unsigned)
            if ref and error.status in (400, 403, 501) and await self._needs_no_checksums(ref):
                remedy = "set origin.checksum_mode = false: reads work without that header"
            if step in _OPTIONAL:
                self._findings.append(warning(f"{text}; snapshots need it for versions", remedy))
            else:
                self._findings.append(failure(text, remedy))
            return None

    async def _needs_no_checksums(self, ref: ObjectRef) -> bool:
        """Stores word that refusal in many ways, so the cure itself is tried."""
        if not (self._settings.provider == "s3" and self._settings.checksum_mode):
            return False
        origin = origin_class("s3")(replace(self._settings, checksum_mode=False), VIA)
        try:
            with suppress(S3Error):
                await _read_a_byte(origin, ref, None)
                return True
            return False
        finally:
            await origin.close()


async def _read_a_byte(origin: Origin, ref: ObjectRef, info: ObjectInfo | None) -> Finding:
    """On the same condition as the server's own ranges, if the object is known."""
    if info and not info.attributes.size:
        (await origin.get(ref, pin=info.pin)).close()
        text = f"a GET works, but {Step.RANGE} was not tried: the object is empty"
        return warning(text, "give a prefix that has an object with some bytes")
    with closing(
        await origin.get(ref, ByteRange(0, 1), pin=info.pin if info else None)
    ) as download:
        await download.read()
        if download.span.length > 1:
            text = "the origin ignores ranges, so each ranged read fetches the whole object"
            return warning(text, "let the Range header through any gateway in front of the store")
    return fine(f"{Step.RANGE} works")
