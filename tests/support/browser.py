"""Headless Chromium, which can reach nothing but loopback."""

import os
import shutil
import subprocess
import tempfile
from html.parser import HTMLParser
from typing import NamedTuple

_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--no-proxy-server"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--enable-logging=stderr",
)


class Document(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data.strip())

    def all(self, name):
        return [attributes for tag, attributes in self.tags if tag == name]


class Visit(NamedTuple):
    document: Document
    console: list[str]  # where Chromium tells of whatever a policy blocked


def visit(url, *flags):
    chromium = shutil.which("chromium")
    assert chromium, "these tests need chromium on the PATH"
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [chromium, *_FLAGS, *as_root, f"--user-data-dir={profile}", *flags]
        result = subprocess.run(
            [*command, "--dump-dom", url], capture_output=True, text=True, timeout=90, check=True
        )
    console = [line for line in result.stderr.splitlines() if ":CONSOLE" in line]
    return Visit(Document(result.stdout), console)
