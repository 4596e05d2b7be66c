"""The manual ties its promises to tests, so those tests must exist."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def found(pattern, paths):
    return {name for path in paths for name in re.findall(pattern, path.read_text("utf-8"))}


def test_every_test_that_the_docs_name_exists():
    named = found(r"\btest_\w+\b(?!\.py)", [ROOT / "README.md", *ROOT.glob("docs/**/*.md")])
    defined = found(r"def (test_\w+)\(", ROOT.glob("tests/**/test_*.py"))
    assert named
    assert named - defined == set()
