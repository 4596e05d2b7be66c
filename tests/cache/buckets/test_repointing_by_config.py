"""A write is seen under a name that the config file points at its bucket only later."""


def pointing_at(bucket):
    return {"train": {"backend_bck": f"s3://{bucket}"}}


def test_a_name_that_comes_back_at_a_restart_sees_the_write_it_missed(make_world):
    world = make_world(buckets=pointing_at("abc"))
    world.origin.put("abc", "k", b"old")
    assert world.request("GET", "/train/k").served == ("MISS", b"old")
    world.restart(buckets=pointing_at("xyz"))
    assert world.request("PUT", "/abc/k", body=b"new").status == 200
    world.restart(buckets=pointing_at("abc"))
    assert world.request("GET", "/train/k").body == b"new"
    world.restart()
    assert world.request("GET", "/train/k").served == ("HIT", b"new")
