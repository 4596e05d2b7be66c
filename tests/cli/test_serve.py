import pytest


@pytest.fixture
def serve(closed_url):
    """The words of a harmless `serve`, should a start that ought to fail succeed."""
    return "serve", "--origin", closed_url, "--cache-dir", "cache", "--listen", "127.0.0.1:0"


def test_a_bad_file_stops_the_start(refusal, serve, tmp_path):
    (tmp_path / "my.toml").write_text("[cache]\nsise = '1GB'")
    line = refusal(*serve, "--config", "my.toml")
    assert line == "warmget: my.toml: cache.sise: unknown key; the nearest is size"


def test_a_bad_flag_stops_the_start(refusal, serve):
    assert "--cache-size: cache.size: 'lots'" in refusal(*serve, "--cache-size", "lots")


def test_a_port_in_use_stops_the_start(refusal, serve, scripted):
    taken = scripted.url.removeprefix("http://")
    assert taken in refusal(*serve, "--listen", taken)
