import pytest

from tests.support.world import VALIDATE


def test_an_evict_drops_every_version_under_its_prefix_and_asks_the_origin_nothing(world, jobs):
    world.origin.create_bucket("data", versioned=True)
    for number in range(70):
        world.warm(f"p/{number}", b"12")
    world.warm("q", b"12")
    version = world.put("p/named", b"123").version
    world.get("p/named", f"versionId={version}")
    world.delete("p/0")
    world.origin.forget_calls()
    job = jobs.run("evict", prefix="p/")
    assert (job["done"], job["total"], job["bytes"]) == (71, 71, 143)
    assert jobs.cached() == ["q"]
    assert jobs.counts("evict", keys=["q", "q", "absent"]) == {"done": 1, "skipped": 2}
    assert world.origin.calls == []
    assert world.get("q").cache == "MISS"


@pytest.mark.parametrize(
    ("fields", "is_reset"),
    [
        ({}, True),
        ({"template": "*"}, True),
        ({"keep_md": True}, False),
        ({"prefix": "p"}, False),
        ({"keys": []}, False),
    ],
)
def test_only_a_whole_bucket_without_keep_md_loses_its_properties(world, jobs, fields, is_reset):
    world.set_props(VALIDATE)
    jobs.preview("evict", **fields)
    assert world.props()["set_at_run_time"]
    jobs.run("evict", **fields)
    assert (world.props()["set_at_run_time"] == []) is is_reset
