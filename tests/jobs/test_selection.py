import json

import pytest

from proxy.jobs.template import Template


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("s-{0099..0100}.tar", ["s-0099.tar", "s-0100.tar"]),
        ("{0..11..5}", ["0", "5", "10"]),
        ("{1..2}/{a}{08..09}", ["1/{a}08", "1/{a}09", "2/{a}08", "2/{a}09"]),
    ],
)
def test_a_template_expands_in_order_and_keeps_its_padding(text, keys):
    assert list(Template(text)) == keys


def test_the_largest_template_starts_at_once_and_can_be_stopped(jobs):
    job = jobs.stop(jobs.start("evict", template="{1..10000}/{1..10000}"))
    assert (job["state"], job["total"]) == ("stopped", 10**8)


def test_a_template_with_no_range_is_a_prefix(world, jobs):
    world.put("p/a", b"x")
    world.put("q/a", b"x")
    assert jobs.preview("prefetch", template="p/") == [("fetch", "p/a")]


def test_a_long_key_list_is_read_to_its_end_and_used_once(world, jobs):
    world.warm("last\nkey ü", b"x")
    keys = [*(f"{number:0200}" for number in range(6000)), "last\nkey ü"]
    body = "\r\n\n".join(map(json.dumps, keys))
    stored = world.request("POST", "/_/api/key-lists", body=body).json()
    assert stored["count"] == 6001
    assert jobs.counts("evict", key_list=stored["id"]) == {"done": 1, "skipped": 6000}
    assert jobs.post("evict", key_list=stored["id"]).status == 400


@pytest.mark.parametrize("body", [b"bare\n", b'""\n', b'"\xff"', b'"\\ud800"', b"x" * 10_000])
def test_a_bad_key_list_is_refused(world, body):
    response = world.request("POST", "/_/api/key-lists", body=body)
    assert (response.status, b"InvalidJob" in response.body) == (400, True)


@pytest.mark.parametrize(
    ("kind", "fields", "cause"),
    [
        ("move", {}, "kind"),
        ("evict", {"perfix": "p"}, "perfix"),
        ("evict", {"prefix": "p", "keys": ["a"]}, "at most one"),
        ("evict", {"prefix": "\ud800"}, "Unicode"),
        ("evict", {"keys": [""]}, "from 1 to 1024"),
        ("evict", {"key_list": "../../index.db"}, "no such key list"),
        ("evict", {"sync": True}, "does not apply"),
        ("evict", {"template": "{5..1}"}, "backwards"),
        ("evict", {"template": "{1..5..0}"}, "step"),
        ("evict", {"template": "{a..z}"}, "not a range"),
        ("evict", {"template": "{0..100000000}"}, "100,000,000"),
        ("prefetch", {"num_workers": 0}, "num_workers must be a number from 1 to 1,024."),
        ("prefetch", {"num_workers": 1025}, "num_workers must be a number from 1 to 1,024."),
        ("prefetch", {"blob_threshold": 2**70}, "blob_threshold must be a number from 1 to"),
        ("prefetch", {"bucket": "a/b"}, "InvalidBucketName"),
        ("cp", {}, "to_bucket"),
        ("cp", {"to_bucket": "to", "delete_remote": True}, "needs sync"),
        ("cp", {"to_bucket": "data", "to_prefix": "backup/"}, "within the selection"),
    ],
)
@pytest.mark.parametrize("dry_run", [False, True])
def test_a_bad_request_names_its_cause_and_starts_nothing(jobs, kind, fields, cause, dry_run):
    response = jobs.post(kind, dry_run=dry_run, **fields)
    assert response.status == 400
    assert cause in response.body.decode()
    assert jobs.get() == {"jobs": []}


def test_a_copy_into_itself_is_refused_under_another_name_of_the_bucket(world, jobs):
    world.set_props({"backend_bck": "s3://data"}, "local")
    response = jobs.post("cp", to_bucket="local", to_prefix="backup/")
    assert response.status == 400
    assert "within the selection" in response.body.decode()
    assert jobs.post("cp", prefix="train/", to_bucket="local", to_prefix="backup/").status == 201
