"""Imports point one way, so that each part can be understood without those above it."""

import ast
import graphlib
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# The parts of each package, from the top down. Each may import those after it.
LAYERS = {
    "proxy": """
        __main__ cli server snapshots jobs archives cache store origin logs config freshness
        counters errors globs values __init__ aliases
    """,
    "proxy.server": """
        run supervisor worker shared_state acceptor connection router monitor control
        origin_limits status metrics batch ais api relay lane access s3 http tuning __init__
    """,
    "proxy.archives": """
        listing matches members patterns bodies indexes stored scan shard cursor index zip tar
        model __init__
    """,
    "proxy.cache": """
        cache writes prefetch reading validation download read_request snapshots buckets
        range_budget tasks outcome __init__
    """,
    "proxy.store": """
        maintenance draft reservation store properties blocks index volume validity small eviction
        snapshots disk model shared __init__
    """,
}
LEAVES = ["proxy.aliases", "proxy.counters", "proxy.errors", "proxy.globs", "proxy.values"]


@cache
def modules():
    paths = (path.relative_to(ROOT) for path in (ROOT / "proxy").rglob("*.py"))
    return {".".join(path.with_suffix("").parts): ROOT / path for path in paths}


@cache
def imports_of(module):
    """Wherever the import stands: one inside a function counts too."""
    names = set()
    for node in ast.walk(ast.parse(modules()[module].read_text())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            named = {f"{node.module}.{alias.name}" for alias in node.names}
            names |= {name if name in modules() else node.module for name in named}
    return {name for name in names if name.startswith("proxy.")}


def part_of(module, package):
    is_inside = module.startswith(f"{package}.")
    return module.removeprefix(f"{package}.").partition(".")[0] if is_inside else None


@pytest.mark.parametrize("package", LAYERS)
def test_every_part_of_the_package_has_its_place(package):
    parts = {part_of(module, package) for module in modules()} - {None}
    assert sorted(parts) == sorted(LAYERS[package].split())


@pytest.mark.parametrize("package", LAYERS)
def test_a_part_imports_only_what_is_below_it(package):
    order = LAYERS[package].split()
    upward = [
        f"{module} imports {imported}"
        for module in modules()
        if (part := part_of(module, package))
        for imported in imports_of(module)
        if part_of(imported, package) in order[: order.index(part)]
    ]
    assert upward == []


@pytest.mark.parametrize("leaf", LEAVES)
def test_a_leaf_imports_nothing_of_ours(leaf):
    assert imports_of(leaf) == set()


def test_there_is_no_import_circle():
    graphlib.TopologicalSorter({module: imports_of(module) for module in modules()}).prepare()


def test_the_package_imports_nothing_by_an_old_path():
    assert {name for module in modules() for name in imports_of(module)} <= modules().keys()
