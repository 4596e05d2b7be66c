"""Imports point one way, so that each package can be understood without those above it."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "proxy"
# From the top down. Each may import those after it.
LAYERS = [
    "__main__",
    "cli",
    "server",
    "jobs",
    "cache",
    "store",
    "origin",
    "logs",
    "config",
    "freshness",
]
LEAVES = ["__init__", "counters", "errors", "values"]


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported_parts(path):
    """Wherever the import stands: one inside a function counts too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        yield from (name.split(".")[1] for name in names if name.startswith("proxy."))


def test_every_part_of_the_package_has_its_place():
    assert {part_of(path) for path in PACKAGE.rglob("*.py")} == {*LAYERS, *LEAVES}


@pytest.mark.parametrize("part", LAYERS + LEAVES)
def test_a_part_imports_only_what_is_below_it(part):
    allowed = LAYERS[LAYERS.index(part) :] + LEAVES if part in LAYERS else []
    upward = [
        f"{path.relative_to(PACKAGE)} imports {imported}"
        for path in PACKAGE.rglob("*.py")
        if part_of(path) == part
        for imported in imported_parts(path)
        if imported not in allowed
    ]
    assert upward == []
