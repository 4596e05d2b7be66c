"""Pages of a container's blobs, on accounts with a hierarchical namespace and without."""

from functools import partial
from typing import Any
from urllib.parse import unquote
from xml.etree import ElementTree

from azure.storage.blob import BlobProperties

from proxy.origin.azure.client import Account
from proxy.origin.azure.ordering import is_ordered_token, ordered_page
from proxy.origin.azure.properties import listed_blob
from proxy.origin.facade.cloud import Page, Query


class Lister:
    def __init__(self, account: Account) -> None:
        self._account = account
        # Learnt from listings, since not every credential may ask about the account.
        self._is_hierarchical: bool | None = None

    async def page(self, bucket: str, query: Query, token: str) -> Page:
        fetch = partial(self._fetch, bucket)
        if is_ordered_token(token):
            return await ordered_page(fetch, query, token)
        if token or query.delimiter not in ("", "/"):
            return await fetch(query, token)
        if not (self._is_hierarchical or query.start):
            page = await fetch(query, "")
            if not self._is_hierarchical and (page.blobs or not page.token):
                return page
        await self._learn(bucket, query.prefix)
        if self._is_hierarchical:
            return await ordered_page(fetch, query, "")
        return await fetch(query, "")

    async def _learn(self, bucket: str, prefix: str) -> None:
        """Any blob tells the kind of account. If the prefix has none, the kind does not matter."""
        marker = ""
        while self._is_hierarchical is None:
            page = await self._fetch(bucket, Query(prefix, limit=1), marker)
            if page.token in ("", marker):
                return
            marker = page.token

    async def _fetch(self, bucket: str, query: Query, marker: str) -> Page:
        """A page in Azure's own order, less its directories."""
        container = self._account.container(bucket)

        async def request() -> Page:
            answers: list[Any] = []
            options = _options(query)
            options["raw_response_hook"] = answers.append
            listed: Any = (
                container.walk_blobs(delimiter=query.delimiter, **options)
                if query.delimiter
                else container.list_blobs(**options)
            )
            pages = listed.by_page(marker or None)
            items = [item async for item in await anext(pages)]
            found = [it for it in items if isinstance(it, BlobProperties)]
            body = answers[-1].http_response.body()
            is_hierarchical = b"<ResourceType>" in body
            if found or is_hierarchical:
                self._is_hierarchical = is_hierarchical
            directories = _directories_in(body) if is_hierarchical else set()
            blobs = [listed_blob(it) for it in found if it.name not in directories]
            prefixes = [it.name for it in items if not isinstance(it, BlobProperties)]
            return Page(blobs, prefixes, pages.continuation_token or "")

        return await self._account.call(request)


def _options(query: Query) -> dict[str, Any]:
    options: dict[str, Any] = {
        "name_starts_with": query.prefix or None,
        "results_per_page": query.limit,
    }
    if query.history:
        options["include"] = ["versions"]
    if query.start > query.prefix and query.start.startswith(query.prefix):
        # With a delimiter, Azure takes only a name at the level that is listed.
        rest = query.start.removeprefix(query.prefix)
        level = rest.partition(query.delimiter)[0] if query.delimiter else rest
        options["start_from"] = query.prefix + level or None
    return options


def _directories_in(body: bytes) -> set[str]:
    """The library drops `ResourceType`, which is what tells a directory from an empty blob."""
    path = "Blobs/Blob/Properties[ResourceType='directory']/../Name"
    return {
        unquote(name.text or "") if name.get("Encoded") == "true" else name.text or ""
        for name in ElementTree.fromstring(body).iterfind(path)
    }
