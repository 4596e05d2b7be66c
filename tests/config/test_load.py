import re
from dataclasses import replace
from pathlib import Path

import pytest

from proxy.config.environment import Override
from proxy.config.load import load_settings
from proxy.config.schema import dotted_keys
from proxy.config.settings import Address, Settings
from proxy.errors import StartError
from proxy.freshness.properties import NAMES, Properties

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "config" / "warmget.toml"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "my.toml"


@pytest.fixture
def load(file):
    def load(text, encoding="utf-8"):
        file.write_bytes(text.encode(encoding))
        return load_settings(file, {})

    return load


def test_nothing_is_required(load):
    assert load_settings(None, {}) == load("") == Settings()


def test_the_example_shows_the_true_defaults():
    settings = load_settings(EXAMPLE, {})
    assert replace(settings, defaults={}, buckets={}) == Settings()
    assert settings.defaults == Properties().by_name()
    assert settings.buckets["labels.example.com"]["versioning.max_age"] == 30


def test_the_example_and_the_manual_have_every_setting():
    manual = (ROOT / "docs" / "configuration.md").read_text()
    keys = [key for key in dotted_keys(Settings) if "." in key]
    assert [key for key in (*keys, *NAMES) if f"| `{key}` |" not in manual] == []
    assert [key for key in keys if f"{key.partition('.')[2]} = " not in EXAMPLE.read_text()] == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_read_rightly(load, encoding):
    text = '[cache]\r\nsize = "10 GiB"\r\ndir = "/größe"\r\n[origin]\r\nanonymous = "True"\r\n'
    settings = load(text, encoding)
    assert (settings.cache.size, settings.cache.dir) == (10 * 2**30, Path("/größe"))
    assert settings.origin.anonymous is True


def test_flags_beat_variables_which_beat_the_file(file):
    file.write_text("[cache]\nsize = '1GB'\nblock_size = '2MiB'\n[server]\nworkers = 2\n")
    environment = {"WARMGET_CONFIG": str(file), "WARMGET_CACHE_SIZE": "2GB", "WARMGET_WORKERS": "3"}
    settings = load_settings(None, environment, [Override("--workers", "server.workers", "4")])
    assert settings.cache.block_size == 2 * 2**20
    assert settings.cache.size == 2 * 10**9
    assert settings.server.workers == 4


def test_every_setting_has_a_variable():
    environment = {
        "WARMGET_ORIGIN": "http://127.0.0.1:9000/",
        "WARMGET_LISTEN": "[::1]:0",
        "WARMGET_ALLOW_ANONYMOUS": "yes",
        "WARMGET_ORIGIN_READ_TIMEOUT": "1m",
        "WARMGET_DEFAULTS_VERSIONING_MAX_AGE": "5s",
    }
    settings = load_settings(None, environment)
    assert (settings.origin.url, settings.origin.read_timeout) == ("http://127.0.0.1:9000", 60)
    assert (settings.server.listen, settings.server.allow_anonymous) == (Address("::1", 0), True)
    assert settings.defaults == {"versioning.max_age": 5}


def test_variables_that_are_not_settings_are_left_alone():
    names = [
        "AWS_ENDPOINT_URL",
        "WARMGET_ENDPOINT",
        "WARMGET_IMAGE",
        "WARMGET_PORT",
        "WARMGET_SERVICE_HOST",
        "WARMGET_CACHE_PORT",
        "WARMGET_CACHE_PORT_8080_TCP_ADDR",
        "WARMGET_ORIGIN_SERVICE_PORT_HTTP",
    ]
    environment = dict.fromkeys(names, "tcp://127.0.0.1:8080") | {"WARMGET_ORIGIN": ""}
    assert load_settings(None, environment) == Settings()


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("WARMGET_CACHE_SZIE", "the nearest is WARMGET_CACHE_SIZE"),
        ("WARMGET_WORKER", "the nearest is WARMGET_WORKERS"),
        ("WARMGET_WORKERS", "'many' is not a whole number"),
    ],
)
def test_a_bad_variable_is_named(name, advice):
    with pytest.raises(StartError, match=f"^{name}: .*{advice}"):
        load_settings(None, {name: "many"})


def test_a_bucket_name_may_hold_dots_with_or_without_quotes(load):
    settings = load("""
        [buckets.my]
        versioning.max_age = 1
        [buckets.my.data.versioning]
        max_age = 2
        [buckets."my.versioning"]
        "versioning.max_age" = 3
    """)
    ages = {name: values["versioning.max_age"] for name, values in settings.buckets.items()}
    assert ages == {"my": 1, "my.data": 2, "my.versioning": 3}


def test_a_relative_path_starts_at_the_file(load, file):
    assert load("cache.dir = 'blocks'").cache.dir == file.parent / "blocks"


@pytest.mark.parametrize(
    ("text", "key", "advice"),
    [
        ("[cache]\nsise = 1", "cache.sise", "the nearest is size"),
        ("[cahce]", "cahce", "the nearest is cache"),
        ("cache_size = 1", "cache_size", "the nearest is cache.size"),
        ("[cache]\nsize = '10 GiG'", "cache.size", "the nearest is 10GiB"),
        ("[cache]\nsize = 100", "cache.size", "a bare number counts bytes"),
        ("[cache]\nsize = 10GB", "not valid TOML", 'size = "..."'),
        ("[cache]\nsize =\N{NO-BREAK SPACE}1", "not valid TOML", "no-break spaces"),
        ("[[cache]]", "cache", "must be a section"),
        ("[server]\nhit_lane = 'flase'", "server.hit_lane", "the nearest is false"),
        ("[server]\nworkers = 0", "server.workers", "at least 1"),
        ("[server]\nlisten = 'localhost:99999'", "server.listen", "127.0.0.1:8080"),
        ("[origin]\nurl = 'localhost:9000'", "origin.url", "http://HOST:PORT"),
        ("[origin]\nread_timeout = 0", "origin.read_timeout", "longer than 0"),
        ("[defaults]\nsynchronize = true", "defaults.synchronize", "versioning.synchronize"),
        (
            "[buckets.a]\nversionning.max_age = 1",
            "buckets.a.versionning.max_age",
            "the nearest is versioning.max_age",
        ),
        ("[buckets.'s3://a']", "buckets.s3://a", "not a bucket's name"),
    ],
)
def test_a_mistake_is_named_with_the_file_the_key_and_the_way_out(load, file, text, key, advice):
    with pytest.raises(StartError) as raised:
        load(text)
    assert str(raised.value).startswith(f"{file}: {key}: ")
    assert advice in str(raised.value)


def test_a_password_in_a_url_is_refused_and_not_repeated():
    with pytest.raises(StartError, match="cannot hold") as raised:
        load_settings(None, {"WARMGET_ORIGIN": "http://me:hunter2@127.0.0.1"})
    assert "hunter2" not in str(raised.value)


def test_a_missing_file_is_named(file):
    with pytest.raises(StartError, match=re.escape(f"{file}: No such file")):
        load_settings(file, {})
