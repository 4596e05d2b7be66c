import pytest

from proxy.values import parse_duration, parse_size


@pytest.mark.parametrize(
    ("written", "size"),
    [
        ("10GB", 10**10),
        ("10 GiB", 10 * 2**30),
        ("10\N{NO-BREAK SPACE}gib ", 10 * 2**30),
        ("10Gi", 10 * 2**30),
        ("10G", 10**10),
        ("1.5MiB", 3 * 2**19),
        ("4.35MB", 4_350_000),
        ("512", 512),
        (512, 512),
        (1e10, 10**10),
    ],
)
def test_sizes_are_read_exactly(written, size):
    assert parse_size(written) == size


@pytest.mark.parametrize("written", ["", "GB", "-1GB", "1,5GB", "1 500 MB", "10 gigs", True, [1]])
def test_a_doubtful_size_is_refused(written):
    with pytest.raises(ValueError, match=r"not a size|unknown unit"):
        parse_size(written)


@pytest.mark.parametrize(
    ("written", "seconds"),
    [("30s", 30), ("5 min", 300), ("1h30m", 5400), ("250ms", 0.25), ("2", 2), (2, 2), (1e-5, 1e-5)],
)
def test_durations_are_read_in_seconds(written, seconds):
    assert parse_duration(written) == seconds


@pytest.mark.parametrize("written", ["", "-1s", -1.0, "1m30", "1,5s", "5x", "inf", True])
def test_a_doubtful_duration_is_refused(written):
    with pytest.raises(ValueError, match=r"not a duration|unknown unit"):
        parse_duration(written)
