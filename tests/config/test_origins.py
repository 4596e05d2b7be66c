import sys

import pytest

from proxy.config.load import load_settings
from proxy.errors import StartError
from proxy.origin.registry import origin_class

AZURE = '[origins.a]\nprovider = "azure"\n'


@pytest.fixture
def load(tmp_path):
    def run(text):
        (tmp_path / "warmget.toml").write_text(text)
        return load_settings(tmp_path / "warmget.toml", {})

    return run


def test_each_origin_has_its_own_secrets_and_shows_none(load):
    settings = load(
        f'{AZURE}key = "31337"\nbuckets = ["a", "b-*"]\n'
        '[origins.b]\naccess_key = "31337a"\nsecret_key = "31337b"\n'
        '[origins.c]\nprovider = "ais"\nurl = "http://127.0.0.1:1"\ntoken = "31337c"\n'
    )
    a, b, c = settings.origins.values()
    assert (a.key, a.buckets, b.secret_key, c.token) == ("31337", ("a", "b-*"), "31337b", "31337c")
    assert "31337" not in repr(settings)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        (AZURE + 'token = "31337"', 'origins.a.token: does not belong to the provider "azure"'),
        (AZURE + "key = 31337", "origins.a.key: must be one line of text"),
        (AZURE + 'key = "31337"\nsas = "31337"', "sas: cannot be set together with key"),
        (AZURE + "parallel_ranges = 2", "belongs in [origin]"),
        (AZURE + 'buckets = ["gs://a"]', "neither a name nor a pattern"),
        (AZURE + 'buckets = "x"\n[origins.b]\nbuckets = "x"', "'x' is also in origins.a"),
        ('[origins.a]\nprovider = "ftp"', 'expected "s3"'),
        ('[origins.a]\nprovider = "ais"', "origins.a.url: is required"),
        ('[origins.a]\nsecret_key = "31337"', "set both"),
        ('[origin]\nprovider = "gcs"', "origin.provider: belongs in a section"),
        ('[defaults]\nbackend_bck = "s3://a"', "belongs in a section"),
        ('[buckets.a]\nbackend_bck = "gs://a"', 'no origin has provider = "gcs"'),
    ],
)
def test_a_bad_origin_is_named(load, text, complaint):
    with pytest.raises(StartError) as caught:
        load(text)
    assert complaint in str(caught.value)
    assert "31337" not in str(caught.value).partition("warmget.toml")[2]


@pytest.mark.parametrize("provider", ["gcs", "azure"])
def test_a_missing_extra_is_named(monkeypatch, provider):
    monkeypatch.setitem(sys.modules, f"proxy.origin.{provider}.origin", None)
    with pytest.raises(StartError, match=rf"warmget\[{provider}\]"):
        origin_class(provider)
