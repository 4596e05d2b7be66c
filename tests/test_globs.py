import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxy.globs import Glob


@pytest.mark.parametrize(
    ("text", "matched", "unmatched"),
    [
        ("train/*.tar", ["train/1.tar", "train/.tar"], ["train/a/1.tar", "train/1.tar.idx"]),
        ("**/*.jpg", ["1.jpg", "a/b/1.jpg"], ["a/1.jpgx"]),
        ("a/**", ["a/", "a/b/c\n"], ["ab"]),
        ("*/val/", ["x/val/y/z"], ["x/y/val/z", "x/value"]),
        ("a?[b].*", ["a?[b].c"], ["axb.c"]),
        ("a*b", ["a*b.txt", "axb"], ["axb.txt"]),
    ],
)
def test_what_a_glob_matches(text, matched, unmatched):
    assert list(filter(Glob(text).matches, matched + unmatched)) == matched


@settings(max_examples=2000)
@given(st.text("ab/**", min_size=1, max_size=9), st.text("ab/", max_size=9))
def test_it_matches_as_a_plain_regular_expression_would(text, key):
    def spelt(star):
        return "[^/]*" if star[0] == "*" else ".*" if star[0].endswith("*") else "(.*/)?"

    plain = re.sub(r"(?<![^/])\*\*+/|\*+", spelt, text) + ".*" * text.endswith("/")
    assert Glob(text).matches(key) == (key.startswith(text) or bool(re.fullmatch(plain, key)))


def test_many_stars_do_not_take_for_ever():
    assert not Glob("*a" * 200 + "**a" * 200 + "b").matches("a" * 1024)
