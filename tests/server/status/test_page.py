"""What the status page shows, and to whom."""

import base64

import pytest

from tests.support.browser import Document, visit
from tests.support.job_client import JobClient
from tests.support.signing import KEYS, ask
from tests.support.world import SYNCHRONIZE

MARKUP = (
    "<script>document.title='run'</script>",
    '"><img src=x onerror=alert(1)>',
    "</code></table><style>*{display:none}</style>&amp;{{7*7}}",
)


def basic(user, password=None):
    pair = f"{user}:{password or f'{user}-secret'}"
    return {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}


def page(world, headers=None):
    response = world.request("GET", "/_/", headers)
    assert response.status == 200, response.body
    return Document(response.body.decode())


def change_out_of_band(world, bucket, key):
    for body in (b"old", b"newer"):
        world.origin.put(bucket, key, body)
        world.client("/_/latest").get_object(Bucket=bucket, Key=key)["Body"].read()


@pytest.mark.system  # chromium
def test_a_browser_logs_in_and_shows_keys_full_of_markup_as_text(world):
    JobClient(world).run("prefetch", prefix=MARKUP[0])
    world.restart(keys=KEYS)
    for key in MARKUP:
        change_out_of_band(world, "data", key)

    document, console = visit(world.url.replace("//", "//admin:admin-secret@") + "/_/?paused")

    assert console == []
    assert [document.texts.count(f"data/{key}") for key in MARKUP] == [2, 1, 1]
    assert [len(document.all(tag)) for tag in ("script", "img", "style", "svg")] == [0, 0, 1, 2]
    assert not [tag for tag, attributes in document.tags if tag == "link" or "src" in attributes]


def test_the_page_shows_usage_properties_and_a_running_jobs_progress(world):
    world.warm("a", bytes(3072))
    for _ in range(3):
        world.get("a")
    world.set_props(SYNCHRONIZE, "never-read")
    world.put("b", b"held")
    held = world.origin.hold_request(key="b")
    job_id = JobClient(world).start("prefetch", keys=["a", "b"])
    held.wait_until_reached()

    shown = {"75.0%", "12.0 KiB", "9.0 KiB by hits", "never-read", "versioning.synchronize=true"}
    assert shown | {job_id, "running"} <= set(page(world).texts)
    held.release()
    JobClient(world).wait(job_id)
    assert {"finished", "2 of 2"} <= set(page(world).texts)


def test_the_page_is_read_only_and_confined(world):
    policy = world.request("GET", "/_/").headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none';")
    assert "unsafe" not in policy
    assert world.request("POST", "/_/").status == 405
    assert world.request("GET", "/_/", {"Sec-Fetch-Site": "cross-site"}).status == 403
    assert world.request("GET", "/_/", {"Host": "rebound.example"}).status == 403


def test_with_keys_only_an_admin_gets_in_and_a_password_opens_nothing_else(make_world):
    world = make_world(keys=KEYS)
    for headers in ({}, basic("writer"), basic("admin", "wrong"), {"Authorization": "Basic é"}):
        refused = world.request("GET", "/_/", headers)
        assert refused.status == 401
        assert refused.headers["WWW-Authenticate"].startswith("Basic ")
    assert [ask(world, "GET", "/_/", key=key).status for key in ("admin", "writer")] == [200, 403]
    assert "healthy" in page(world, basic("admin")).texts
    for target, status in {"/_/api/stats": 400, "/data/key": 400, "/v1/cluster": 401}.items():
        assert world.request("GET", target, basic("admin")).status == status


def test_an_admin_of_some_buckets_sees_nothing_of_the_others(world):
    world.origin.create_bucket("private")
    JobClient(world).run("prefetch", bucket="private")
    world.set_props(SYNCHRONIZE, "private-too")
    world.restart(keys=KEYS | {"limited": KEYS["limited"] | {"admin": True}})
    change_out_of_band(world, "private", "key")

    everything, limited = (page(world, basic(key)).texts for key in ("admin", "limited"))
    assert {"private", "private-too", "private/", "private/key", "0.0% now"} <= set(everything)
    assert not [text for text in limited if "private" in text]
    assert {"of 0 reads", "\N{EN DASH} now"} <= set(limited)
