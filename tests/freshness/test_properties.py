from dataclasses import fields

import pytest

from proxy.freshness.properties import Properties, PropertyError, parse_properties, resolve


def test_the_built_in_values_are_the_documented_ones():
    assert resolve().by_name() == {
        "versioning.validate_warm_get": False,
        "versioning.synchronize": False,
        "versioning.min_matches": 1,
        "versioning.max_age": 0,
        "versioning.follow_listings": True,
        "snapshot": "none",
        "checksum.validate_cold_get": True,
        "checksum.validate_warm_get": False,
        "cache_on_write": False,
        "backend_bck": "none",
    }
    assert len(resolve().by_name()) == len(fields(Properties))


def test_values_may_be_typed_or_text_and_names_dotted_or_nested():
    raw = {
        "versioning": {"synchronize": "True", "max_age": "5m"},
        "versioning.min_matches": "2",
        "checksum.validate_warm_get": True,
    }
    assert resolve(parse_properties(raw)) == Properties(
        synchronize=True, max_age=300, min_matches=2, checksum_warm_get=True
    )


def test_later_layers_win_name_by_name():
    defaults = {"versioning.synchronize": True, "versioning.min_matches": 2}
    assert resolve(defaults, {}, {"versioning.synchronize": False}) == Properties(min_matches=2)


def test_synchronize_implies_validation():
    assert resolve({"versioning.synchronize": True}).validates
    assert not resolve().validates


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("versioning.syncronize", True, "the nearest is versioning.synchronize"),
        ("max_age", 1, "the nearest is versioning.max_age"),
        ("versioning.enabled", True, "read-only"),
        ("versioning.synchronize", "ture", "the nearest is true"),
        ("versioning.synchronize", None, "neither true nor false"),
        ("versioning.min_matches", 0, "from 1 to 2"),
        ("versioning.min_matches", 3, "from 1 to 2"),
        ("versioning.min_matches", True, "from 1 to 2"),
        ("versioning.max_age", float("nan"), "not a duration"),
    ],
)
def test_a_refusal_names_the_key_and_the_way_out(name, value, advice):
    with pytest.raises(PropertyError, match=f"^{name}: .*{advice}"):
        parse_properties({name: value})


def test_a_property_given_in_two_spellings_is_refused():
    with pytest.raises(PropertyError, match="given twice"):
        parse_properties({"versioning.max_age": 1, "versioning": {"max_age": 2}})
