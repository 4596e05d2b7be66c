"""Counting the requests that go to aiohttp, to know when the lane may answer again.

A second parser reads the same bytes as aiohttp's, and only counts messages. If it meets anything
odd, the connection stays with aiohttp for good.
"""

import httptools


class Framing:
    """Where the requests that went to aiohttp begin and end."""

    def __init__(self) -> None:
        self.begun = self.headed = self.ended = self.answered = 0
        self.fed = 0
        self.head_bytes = 0  # of a head that has not ended yet
        self._fed_when_answered = 0
        self._lost_track = False
        self._parser = httptools.HttpRequestParser(self)

    def on_message_begin(self) -> None:
        self.begun += 1

    def on_headers_complete(self) -> None:
        self.headed += 1
        self.head_bytes = 0

    def on_message_complete(self) -> None:
        self.ended += 1

    def on_answer(self) -> None:
        self.answered += 1
        self._fed_when_answered = self.fed

    def feed(self, data: bytes) -> None:
        self.fed += len(data)
        if not self._lost_track:
            ended = self.ended
            try:
                self._parser.feed_data(data)
            except (httptools.HttpParserError, httptools.HttpParserUpgrade):
                self._lost_track = True
            # Stray line ends may leave a parser halfway through one.
            self._lost_track |= self.begun == self.ended and data.endswith(b"\r")
            if self.begun > self.headed and self.ended == ended:
                self.head_bytes += len(data)

    @property
    def in_head(self) -> bool:
        return self.fed > self._fed_when_answered if self._lost_track else self.begun > self.headed

    @property
    def in_body(self) -> bool:
        return not self._lost_track and self.headed > self.ended

    @property
    def at_rest(self) -> bool:
        return not self._lost_track and self.begun == self.ended == self.answered
