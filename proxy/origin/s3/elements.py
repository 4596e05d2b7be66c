"""An XML document, parsed as it arrives, in slices so short that hits hardly wait."""

import asyncio
from collections.abc import Callable
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

from proxy.origin.protocol import Chunk

# What the parser raises for a document that is not XML, or whose encoding it does not know.
XML_ERRORS = (ParseError, ValueError, LookupError)

_SLICE_BYTES = 4096  # some 15 objects of a listing


class ElementReader:
    """Calls `take` with the root's tag and its finished children, and then lets go of them."""

    def __init__(self, take: Callable[[str, list[Element]], None]) -> None:
        self._take = take
        builder = TreeBuilder()
        # The document grows inside this, where we can reach it with no callback for each element.
        self._holder = builder.start("holder", {})
        self._parser = XMLParser(target=builder)

    async def feed(self, chunk: Chunk) -> None:
        for start in range(0, len(chunk), _SLICE_BYTES):
            self._parser.feed(chunk[start : start + _SLICE_BYTES])
            if len(self._holder):
                self._hand_over(slice(-1))  # the last child may be unfinished
            await asyncio.sleep(0)

    def finish(self) -> None:
        self._parser.close()
        self._hand_over(slice(None))

    def _hand_over(self, children: slice) -> None:
        root = self._holder[0]
        self._take(root.tag, root[children])
        del root[children]
