from contextlib import asynccontextmanager

import pytest

from proxy.origin.protocol import Answer, Call
from proxy.origin.registry import Place
from proxy.origin.renamed import RenamedOrigin

LISTING = b"<R>" + (b"<Name>%(name)b</Name>" + b"<Key>real</Key>" * 40) * 3 + b"</R>"


class Dribbling:
    def __init__(self, step):
        self._step = step

    @asynccontextmanager
    async def relay(self, _):
        yield Answer(200, [], self._pieces(LISTING % {b"name": b"real"}))

    async def _pieces(self, body):
        for start in range(0, len(body), self._step):
            yield memoryview(body)[start : start + self._step]


@pytest.mark.parametrize("step", [1, 7, 515, 4096])
@pytest.mark.parametrize(("key", "shown"), [("", b"local"), ("an-object", b"real")])
async def test_only_documents_are_renamed_however_they_are_split(step, key, shown):
    origin = RenamedOrigin("local", Place(Dribbling(step), "s3", "real"), locate=None)
    async with origin.relay(Call("GET", "local", key)) as answer:
        assert b"".join([piece async for piece in answer.body]) == LISTING % {b"name": shown}
