"""The examples in docs/clients.md, which are the client code that the tests run.

Under each client's heading stands one block: its set-up, then steps that each open with a comment.
The training libraries come last, each under a subheading with one block that reads a dataset.
"""

import re
from dataclasses import dataclass
from pathlib import Path

_PAGE = (Path(__file__).parents[2] / "docs" / "clients.md").read_text("utf-8")
_CLIENTS, _LIBRARIES = _PAGE.split("\n## Training libraries\n")
_INTRODUCTION, *_SECTIONS = re.split(r"^## ", _CLIENTS, flags=re.MULTILINE)


@dataclass(frozen=True)
class Example:
    language: str
    setup: str
    steps: dict[str, str]

    @property
    def uses_tls(self):
        return "https://" in self.setup

    @property
    def uses_parquet(self):
        return ".parquet" in self.steps["Read"]


def _only_block(section):
    ((language, code),) = re.findall(r"^```(\w+)\n(.*?)^```", section, re.MULTILINE | re.DOTALL)
    return language, code


def _parse(section):
    language, code = _only_block(section)
    setup, *steps = re.split(r"^# ", code, flags=re.MULTILINE)
    return Example(language, setup, dict(step.split("\n", 1) for step in steps))


ENVIRONMENT = dict(re.findall(r"^export (\w+)=(\S+)$", _INTRODUCTION, re.MULTILINE))
EXAMPLES = {
    section.partition("\n")[0]: _parse(section) for section in _SECTIONS if "```" in section
}
LIBRARY_EXAMPLES = {
    section.partition("\n")[0]: _only_block(section)[1]
    for section in re.split(r"^### ", _LIBRARIES, flags=re.MULTILINE)[1:]
}
