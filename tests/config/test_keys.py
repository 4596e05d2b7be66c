import pytest

from proxy.config.load import load_settings
from proxy.config.settings import KeySettings
from proxy.errors import StartError

JOB = '[keys.job]\naccess_key = "job"\n'
VARIABLES = {"WARMGET_ACCESS_KEY": "boss", "WARMGET_SECRET_KEY": "31337"}


@pytest.fixture
def load(tmp_path):
    def run(text, variables):
        (tmp_path / "warmget.toml").write_text(text)
        return load_settings(tmp_path / "warmget.toml", variables)

    return run


def test_the_environment_adds_an_admin_to_the_files_keys(load):
    settings = load(JOB + 'secret_key = "31337"\nbuckets = ["data"]', VARIABLES)
    assert settings.keys == {
        "job": KeySettings("job", "31337", buckets=("data",)),
        "environment": KeySettings("boss", "31337", admin=True),
    }
    assert "31337" not in repr(settings)


@pytest.mark.parametrize(
    ("text", "variables", "complaint"),
    [
        (JOB, {}, "keys.job.secret_key: is required"),
        (JOB + "secret_key = 31337", {}, "keys.job.secret_key: must be one line of text"),
        (JOB + "secret_key = 31337x", {}, "double quotes"),
        (JOB + 'secret_key = "31337"', VARIABLES | {"WARMGET_ACCESS_KEY": "job"}, "also that of"),
        ("", {"WARMGET_SECRET_KEY": "31337"}, "set both"),
        ("", VARIABLES | {"WARMGET_ACCESS_KEY": "31337/"}, "WARMGET_ACCESS_KEY: can hold only"),
        ("", {"WARMGET_SECRET_ACCESS_KEY": "31337"}, "unknown variable"),
        ('[server]\ntls_key = "key.pem"', {}, "server.tls_cert: is required"),
    ],
)
def test_a_bad_key_stops_the_start_and_is_not_shown(load, text, variables, complaint):
    with pytest.raises(StartError, match=complaint) as caught:
        load(text, variables)
    assert "31337" not in str(caught.value).rpartition(".toml")[2]
