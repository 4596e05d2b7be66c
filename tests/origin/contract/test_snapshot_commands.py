"""Every backend can be frozen and compared, and can hold an exported snapshot."""

import json

from proxy.cli.main import run


def test_a_snapshot_is_created_compared_and_shared_by_an_object(world, backend, capsys):
    def snapshot(*words, status=0):
        assert run(["snapshot", *words, "--json", "--endpoint", world.url]) == status
        return json.loads(capsys.readouterr().out)

    for key in ("set/a", "set/b"):
        backend.put(key, b"old")
    made = snapshot("create", "one", f"{backend.bucket}/set/", "--prefetch")
    assert snapshot("show", "one")["cached_objects"] == 2
    assert snapshot("diff", "one") == []
    backend.put("set/b", b"newer")
    assert [each["key"] for each in snapshot("diff", "one", status=1)] == ["set/b"]
    url = f"s3://{backend.bucket}/one.jsonl"
    assert snapshot("export", "one", url)["objects"] == 2
    assert snapshot("import", url, "two")["snapshot"]["digest"] == made["snapshot"]["digest"]
