"""The manual's promises are held by tests, and its links lead somewhere.

`tests/promises/PAGE.toml` maps words of `docs/PAGE.md` to the tests that hold them.
"""

import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("client/*.md"), *ROOT.glob("docs/**/*.md")]
PROMISES = sorted(ROOT.glob("tests/promises/*.toml"))


def found(pattern, paths):
    return {name for path in paths for name in re.findall(pattern, path.read_text("utf-8"))}


def test_every_test_that_the_docs_name_exists():
    named = found(r"\btest_\w+\b(?!\.py)", PAGES + PROMISES)
    defined = found(r"def (test_\w+)\(", ROOT.glob("tests/**/test_*.py"))
    assert named
    assert named - defined == set()


@pytest.mark.parametrize("path", PROMISES, ids=lambda path: path.stem)
def test_every_promise_stands_in_its_page_and_has_a_test(path):
    page = " ".join((ROOT / "docs" / f"{path.stem}.md").read_text("utf-8").split())
    promises = tomllib.loads(path.read_text("utf-8"))
    assert [words for words, tests in promises.items() if words not in page or not tests] == []


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in PAGES:
        for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text("utf-8")):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors_in(target)):
                broken.append(f"{page.name}: {link}")
    assert broken == []


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}
