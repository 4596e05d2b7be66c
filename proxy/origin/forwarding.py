"""The base of origins that wrap another, and change only some of what it does."""

from contextlib import AbstractAsyncContextManager

from proxy.origin.protocol import Answer, Call, ListingPage, Origin, PageQuery, Pages


class ForwardingOrigin:
    """All of the protocol but `head` and `get`, which are what every wrapper is for."""

    def __init__(self, origin: Origin) -> None:
        self._origin = origin

    def source(self, bucket: str) -> str:
        return self._origin.source(bucket)

    def list(
        self, bucket: str, prefix: str, *, start_after: str = "", fresh: bool = False
    ) -> Pages:
        return self._origin.list(bucket, prefix, start_after=start_after, fresh=fresh)

    async def list_page(self, bucket: str, query: PageQuery) -> ListingPage:
        return await self._origin.list_page(bucket, query)

    def pin_for(self, etag: str) -> str | None:
        return self._origin.pin_for(etag)

    async def keeps_versions(self, bucket: str) -> bool | None:
        return await self._origin.keeps_versions(bucket)

    def relay(self, call: Call) -> AbstractAsyncContextManager[Answer]:
        return self._origin.relay(call)

    async def close(self) -> None:
        await self._origin.close()
