"""The real command on a pseudo-terminal, as a person would run it."""

import os
import pty
import re
import select
import signal
import subprocess
from contextlib import contextmanager

from proxy.cli.demo.proxy_process import THIS_WARMGET
from tests.support.waiting import PATIENCE

_STYLE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class Terminal:
    def __init__(self, process, descriptor):
        self._process, self._descriptor = process, descriptor
        self._seen = b""

    @property
    def text(self):
        return _STYLE.sub("", self._seen.decode(errors="replace"))

    def expect(self, pattern):
        while not (match := re.search(pattern, self.text)):
            assert self._read(), f"{pattern!r} never came in {self.text!r}"
        return match

    def type(self, line):
        os.write(self._descriptor, f"{line}\n".encode())

    def interrupt(self):
        self._process.send_signal(signal.SIGINT)

    def finish(self):
        while self._read():
            pass
        return self._process.wait(PATIENCE)

    def _read(self):
        assert select.select([self._descriptor], [], [], PATIENCE)[0], f"hung at {self.text!r}"
        try:
            data = os.read(self._descriptor, 2**16)
        except OSError:  # how Linux says that the other end has closed
            return False
        self._seen += data
        return bool(data)


@contextmanager
def on_terminal(*words):
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*THIS_WARMGET, *words],
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
        # A test run in the background inherits an order to ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(theirs)
        try:
            yield Terminal(process, ours)
        finally:
            process.kill()
            os.close(ours)
