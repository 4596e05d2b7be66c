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
