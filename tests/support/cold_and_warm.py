"""Holding a read to one answer, whether or not the object is cached."""


def cold_and_warm(world, key, query="", headers=None, method="GET"):
    """Make a request of an uncached object at the scripted origin, cache it, and ask again."""
    cold = world.request(method, world.path(key, query), headers)
    assert cold.cache != "HIT"
    assert world.get(key).status == 200
    world.origin.forget_calls()
    warm = world.request(method, world.path(key, query), headers)
    # A copy is checked before it refuses a read.
    assert world.origin.methods == (["HEAD"] if warm.status in (412, 416) else [])
    assert (cold.status, cold.complete, warm.complete) == (warm.status, True, True)
    if cold.status < 400:
        assert cold.lasting_headers == warm.lasting_headers
        assert cold.body == warm.body
    elif method == "GET":
        assert cold.error == warm.error
    return warm
