"""A hit's quick way of planning a range agrees with the general one."""

import itertools
from types import SimpleNamespace

import pytest

from proxy.cache.outcome import Outcome
from proxy.errors import RequestError
from proxy.origin.ranges import ByteRange
from proxy.server.lane.hit import Hit
from proxy.server.s3.object_read import parse_options
from proxy.server.s3.reply import plan

BOUNDS = ["", "0", "1", "2", "03", "4", "5", "9" * 19, "9" * 20, "-1", "1,2"]
LINES = {"lines": b'ETag: "100%d"\r\n', "whole_lines": b"A: b\r\n", "checksum_lines": b""}


class StandIn(SimpleNamespace):
    """For an entry, which can be held weakly."""


def result_of(planning, *arguments):
    try:
        return planning(*arguments)
    except RequestError as error:
        return error.status


@pytest.mark.parametrize(
    ("method", "headers"), [("GET", {}), ("HEAD", {}), ("GET", {"if-none-match": '"100%d"'})]
)
def test_every_range_is_planned_alike(method, headers):
    options = parse_options(method, {}, headers, latest=False)
    for size, first, last in itertools.product((0, 1, 2, 5), BOUNDS, BOUNDS):
        entry, header = StandIn(size=size, stamp=0, **LINES), f"bytes={first}-{last}"
        general = result_of(plan, options, ByteRange.parse(header), entry, Outcome.HIT)
        assert result_of(Hit(entry, options, (0, 1)).plan_range, entry, header.encode()) == general
