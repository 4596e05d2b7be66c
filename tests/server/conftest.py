import pytest

from proxy.server.router import Router


@pytest.fixture(params=[True, False], ids=["lane", "no lane"])
def lane(request):
    """The server's settings, once with the hit lane and once without."""
    return {"hit_lane": request.param}


@pytest.fixture
def routed(monkeypatch):
    """The targets of the requests that reach aiohttp. List this fixture before `world`."""
    targets, handle = [], Router.handle

    async def spy(self, request):
        targets.append(request.raw_path)
        return await handle(self, request)

    monkeypatch.setattr(Router, "handle", spy)
    return targets
