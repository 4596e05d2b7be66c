"""A long response is cut into slices only while short ones are being sent."""

import os

from proxy.server.http import send_quota
from tests.support.payloads import payload


def test_a_long_response_gives_way_only_to_short_ones(world, monkeypatch):
    lengths, sendfile, long = [], os.sendfile, payload(8 * send_quota.SLICE_BYTES)

    def spy(to, source, start, length):
        lengths.append(length)
        return sendfile(to, source, start, length)

    def longest_send():
        lengths.clear()
        assert world.get("long").served == ("HIT", long)
        return max(lengths)

    world.warm("short", b"short")
    world.warm("long", long)
    world.get("long")  # so that its blocks have been checked
    monkeypatch.setattr(os, "sendfile", spy)
    monkeypatch.setattr("proxy.server.http.wire._SEND_QUOTA", send_quota.SendQuota())
    monkeypatch.setattr(send_quota, "_MEMORY_SECONDS", 3600)
    assert longest_send() > send_quota.SLICE_BYTES
    world.get("short")
    assert longest_send() == send_quota.SLICE_BYTES
