import base64
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.freshness.attributes import Attributes
from proxy.freshness.comparison import Reason, compare

M, OTHER_M = "0cc175b9c0f1b6a831c399e269772661", "92eb5ffee6ae2fec3ad71c777531578f"
M_BASE64 = base64.b64encode(bytes.fromhex(M)).decode()
C, D, X = "c1d04330", "d280b0c4", "d24ec4f1a98c6e5b"
KINDS = ("version", "etag", "xxhash", "md5", "crc32c")


def of(size=5, **kinds):
    return Attributes(size, **kinds)


def verdict_of(cached, remote, same_source=True, min_matches=1):
    return compare(cached, remote, same_source=same_source, min_matches=min_matches)


@pytest.mark.parametrize(
    ("cached", "remote", "same_source", "same", "text"),
    [
        (of(), of(), True, False, "no match"),
        (of(etag="a"), of(6, etag="a"), True, False, "size differs"),
        (of(0, etag="a"), of(etag="a"), True, False, "size differs"),
        (of(etag="a"), of(etag="a"), True, True, "1 match: etag"),
        (of(etag="a"), of(etag="a"), False, False, "1 match: etag, but from another source"),
        (of(etag="a"), of(etag="b"), True, False, "etag differs"),
        (of(version="1"), of(version="1"), True, True, "1 match: version"),
        (of(version="1", etag="a"), of(version="2", etag="a"), True, False, "version differs"),
        (of(version="1", etag="a"), of(etag="a"), True, True, "1 match: etag"),
        (
            of(version="1", etag="a"),
            of(version="1", etag="a"),
            False,
            True,
            "2 matches: version, etag",
        ),
        (
            of(etag="a-3", crc32c=C),
            of(etag="a-3", crc32c=C),
            False,
            True,
            "2 matches: etag, crc32c",
        ),
        (of(md5=M, xxhash=X), of(md5=M, xxhash=X), False, True, "2 matches: xxhash, md5"),
        (
            of(version="1", etag="a", crc32c=C),
            of(version="1", etag="a", crc32c=D),
            True,
            False,
            "crc32c differs",
        ),
        (of(md5=M), of(crc32c=C), True, False, "no match"),
    ],
)
def test_each_case_gets_its_verdict_and_reason(cached, remote, same_source, same, text):
    verdict = verdict_of(cached, remote, same_source)
    assert (verdict.same, str(verdict)) == (same, text)
    assert verdict.differs == text.endswith("differs")


def test_min_matches_of_two_makes_one_match_too_few():
    verdict = verdict_of(of(etag="a"), of(etag="a"), min_matches=2)
    assert (verdict.same, verdict.differs, verdict.reason) == (False, False, Reason.TOO_FEW_MATCHES)


@pytest.mark.parametrize(
    "both",
    [
        of(etag=M, md5=M),
        of(etag=M_BASE64, md5=M),
        of(etag="17", version="17"),
        of(etag="0x8dab", version="0x8DAB"),
        of(etag=M, version=M, md5=M),
    ],
)
def test_one_fact_counts_once(both):
    assert verdict_of(both, both, same_source=False).reason is Reason.OTHER_SOURCE


def test_an_etag_that_equals_a_stated_md5_matches_it():
    verdict = verdict_of(of(etag=M, crc32c=C), of(md5=M, crc32c=C), same_source=False)
    assert (verdict.same, verdict.matches) == (True, ("md5", "crc32c"))


def test_an_etag_of_32_digits_never_differs_from_a_stated_md5():
    assert verdict_of(of(etag=OTHER_M), of(etag=OTHER_M, md5=M)).same
    assert verdict_of(of(etag=OTHER_M), of(md5=M)).reason is Reason.NO_MATCH


@pytest.mark.parametrize(
    ("remote", "reason"),
    [
        (of(etag=f"W/{M}"), Reason.NO_MATCH),
        (of(etag=M), Reason.NO_MATCH),
        (of(md5=M), Reason.NO_MATCH),
        (of(etag="W/b"), Reason.ETAG_DIFFERS),
        (of(etag="b"), Reason.ETAG_DIFFERS),
    ],
)
def test_a_weak_etag_can_differ_but_never_matches(remote, reason):
    assert verdict_of(of(etag=f"W/{M}"), remote).reason is reason


@pytest.mark.parametrize(
    ("remote", "reason"),
    [
        (C, Reason.NO_MATCH),
        (D, Reason.NO_MATCH),
        (f"{C}-3", Reason.ONE_MATCH),
        (f"{D}-3", Reason.CRC32C_DIFFERS),
    ],
)
def test_a_composite_crc32c_compares_only_with_a_composite_one(remote, reason):
    assert verdict_of(of(crc32c=f"{C}-3"), of(crc32c=remote)).reason is reason


# Few values for each kind, so that matches and repeated facts are common.
attributes = st.builds(
    Attributes,
    size=st.sampled_from([5, 5, 5, 0]),
    version=st.sampled_from([None, None, "1", M]),
    etag=st.sampled_from([None, "1", "W/1", M, M_BASE64]),
    xxhash=st.sampled_from([None, None, X]),
    md5=st.sampled_from([None, None, M, OTHER_M]),
    crc32c=st.sampled_from([None, None, C, f"{C}-2"]),
)


@given(attributes, attributes, st.booleans(), st.integers(1, 2))
def test_the_comparison_is_symmetric(one, other, same_source, min_matches):
    rules = same_source, min_matches
    assert verdict_of(one, other, *rules) == verdict_of(other, one, *rules)


@given(attributes)
def test_nothing_differs_from_itself(both):
    assert not verdict_of(both, both).differs


@given(attributes, st.sampled_from(KINDS))
def test_one_difference_outweighs_any_matches(base, kind):
    verdict = verdict_of(replace(base, **{kind: "aa"}), replace(base, **{kind: "bb"}))
    assert (verdict.same, verdict.differs, str(verdict)) == (False, True, f"{kind} differs")


@given(attributes, attributes, st.booleans(), st.integers(1, 2))
def test_stricter_rules_never_make_a_copy_the_same(one, other, same_source, min_matches):
    strictest = verdict_of(one, other, False, 2).same
    assert strictest <= verdict_of(one, other, same_source, min_matches).same
    assert verdict_of(one, other, same_source, min_matches).same <= verdict_of(one, other).same
