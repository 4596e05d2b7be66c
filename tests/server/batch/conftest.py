import io
import json
import tarfile


def begin(world, entries, *, prefix="", query="", headers=None, slow=False, **fields):
    """Ask for a batch, streamed unless `strm` says otherwise. An entry may be just its key."""
    listed = [{"objname": each} if isinstance(each, str) else each for each in entries]
    body = json.dumps({"in": listed, "strm": True, **fields})
    target = f"{prefix}/v1/ml/moss/{world.bucket}?provider=aws{query}"
    return world.send("GET", target, headers, body, slow=slow)


def ask(world, entries, **options):
    return begin(world, entries, **options).finish()


def members(response):
    assert (response.status, response.complete) == (200, True), response.body[:300]
    assert response.body.endswith(bytes(1024))
    with tarfile.open(fileobj=io.BytesIO(response.body), mode="r:") as tar:
        return [(member.name, tar.extractfile(member).read()) for member in tar]


def bodies(world, entries, **options):
    return [body for _, body in members(ask(world, entries, **options))]


def refusal(response):
    return response.status, response.json()["message"]
