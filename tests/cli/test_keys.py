from tests.support.signing import KEYS


def test_commands_sign_with_the_key_in_the_environment(make_world, certificates, warmget, refusal):
    world = make_world(process=True, keys=KEYS, server=certificates.server | {"workers": 2})
    command = ["bucket", "props", "set", "data", "versioning.max_age=7", "--endpoint", world.url]
    key = {"WARMGET_ACCESS_KEY": "admin", "WARMGET_SECRET_KEY": "admin-secret"}
    assert "--ca-file" in refusal(*command, **key)
    command += ["--ca-file", str(certificates.ca_file)]
    assert "WARMGET_ACCESS_KEY" in refusal(*command)
    assert "set at run time" in warmget(*command, **key).stdout
    assert "admin-secret" not in world.proxy.log


def test_awkward_keys_and_uploaded_lists_are_signed_too(make_world, cli_for, monkeypatch, tmp_path):
    world = make_world(keys=KEYS)
    world.put("a b+é/~%2F*", b"body")
    cli = cli_for(world.url)
    monkeypatch.setenv("WARMGET_ACCESS_KEY", "admin")
    monkeypatch.setenv("WARMGET_SECRET_KEY", "admin-secret")
    (tmp_path / "keys").write_text("a b+é/~%2F*", "utf-8")
    assert "1 done" in cli("prefetch", "data", "--from-file", "keys", "--wait").text
    assert "yes" in cli("ls", "data/a b+é/").text
    assert cli("get", "data", "-", "--prefix", "a b+é/~", "--latest").data == b"body"
