import pytest

from proxy.errors import RequestError
from proxy.freshness.latest import wants_latest


@pytest.mark.parametrize("name", ["latest", "latest-ver"])
def test_every_true_and_false_word_is_understood(name):
    for word in ["", "true", "True", "1", "YES", "on", "t", "Y"]:
        assert wants_latest({name: word}, ""), word
    for word in ["false", "FALSE", "0", "no", "Off", "f", "n"]:
        assert not wants_latest({name: word}, ""), word


@pytest.mark.parametrize(
    ("header", "wanted"),
    [
        ("no-cache", True),
        ("max-age=5, No-Cache", True),
        ("", False),
        ("no-store", False),
        ("x-no-cache", False),
    ],
)
def test_no_cache_is_a_directive_and_not_a_substring(header, wanted):
    assert wants_latest({}, header) is wanted


def test_a_false_word_does_not_silence_another_spelling():
    assert wants_latest({"latest": "false"}, "no-cache")
    assert wants_latest({"latest": "true", "latest-ver": "false"}, "")


def test_any_other_value_is_a_400_even_beside_a_good_spelling():
    with pytest.raises(RequestError) as raised:
        wants_latest({"latest": "true", "latest-ver": "maybe"}, "no-cache")
    assert (raised.value.status, raised.value.code) == (400, "InvalidArgument")
    assert "latest-ver" in raised.value.message
