"""The examples in docs/clients.md, which are the only client code that the matrix runs.

Under each client's heading stands one block: its set-up, then steps that each open with a comment.
"""

import re
from dataclasses import dataclass
from pathlib import Path

_PAGE = (Path(__file__).parents[2] / "docs" / "clients.md").read_text("utf-8")
_INTRODUCTION, *_SECTIONS = re.split(r"^## ", _PAGE, flags=re.MULTILINE)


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


def _parse(section):
    ((language, code),) = re.findall(r"^```(\w+)\n(.*?)^```", section, re.MULTILINE | re.DOTALL)
    setup, *steps = re.split(r"^# ", code, flags=re.MULTILINE)
    return Example(language, setup, dict(step.split("\n", 1) for step in steps))


ENVIRONMENT = dict(re.findall(r"^export (\w+)=(\S+)$", _INTRODUCTION, re.MULTILINE))
EXAMPLES = {
    section.partition("\n")[0]: _parse(section) for section in _SECTIONS if "```" in section
}
