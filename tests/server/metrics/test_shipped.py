"""The dashboard, the alert rules and the manual speak only of what a real scrape has."""

import json
import re
from collections import defaultdict
from pathlib import Path

import promql_parser
import pytest
import yaml

from tests.support.scrapes import scrape

ROOT = Path(__file__).parents[3]
ADDED_BY_PROMETHEUS = {"instance", "job"}


@pytest.fixture
def labels(world):
    """By metric and by label, the values in a scrape."""
    world.warm("key", b"old")
    world.get("key")
    world.get("key", "latest")
    world.put("key", b"newer")
    world.get("key", "latest")
    order = json.dumps({"name": "run", "bucket": "data"})
    world.request("POST", "/_/api/snapshots", {"Content-Type": "application/json"}, order)
    assert world.request("GET", "/_/api/snapshots/run").json()["cached_objects"] == 1
    found = defaultdict(lambda: defaultdict(set))
    for sample in scrape(world).samples:
        of_metric = found[sample.name]
        for name, value in sample.labels.items():
            of_metric[name].add(value)
    return dict(found)


def labels_of(node, labels):
    """The labels of an expression's result. Asserts that all it names exists."""
    match node:
        case promql_parser.MatrixSelector():
            return labels_of(node.vector_selector, labels)
        case promql_parser.VectorSelector():
            assert node.name in labels
            known = labels[node.name]
            for matcher in node.matchers.matchers:
                assert matcher.name in known.keys() | ADDED_BY_PROMETHEUS
                if not matcher.value.startswith("$"):
                    assert set(matcher.value.split("|")) <= known[matcher.name]
            return known.keys() | ADDED_BY_PROMETHEUS
        case promql_parser.AggregateExpr():
            inner = labels_of(node.expr, labels)
            named = set(node.modifier.labels if node.modifier else ())
            assert named <= inner
            is_without = node.modifier and "without" in str(node.modifier.type).lower()
            return inner - named if is_without else named
        case promql_parser.Call():
            inner = set().union(*(labels_of(each, labels) for each in node.args))
            if node.func.name == "histogram_quantile":
                inner.remove("le")
            return inner
        case promql_parser.BinaryExpr():
            left, right = labels_of(node.lhs, labels), labels_of(node.rhs, labels)
            assert left == right or not (left and right), "the two sides would never match"
            return left | right
    assert isinstance(node, promql_parser.NumberLiteral)
    return set()


def check(expression, labels, used=()):
    parsed = promql_parser.parse(expression.replace("$__rate_interval", "1m"))
    assert set(used) <= labels_of(parsed, labels), expression


def test_every_metric_and_label_of_the_dashboard_exists(labels):
    dashboard = json.loads((ROOT / "config/grafana-dashboard.json").read_text())
    targets = [target for panel in dashboard["panels"] for target in panel["targets"]]
    variables = [each for each in dashboard["templating"]["list"] if each["type"] == "query"]
    assert targets and variables
    for target in targets:
        check(target["expr"], labels, re.findall(r"{{(\w+)}}", target["legendFormat"]))
    for variable in variables:
        metric, label = re.fullmatch(r"label_values\((\w+), (\w+)\)", variable["query"]).groups()
        check(metric, labels, [label])


def test_every_metric_and_label_of_the_alerts_exists(labels):
    (group,) = yaml.safe_load((ROOT / "config/alerts.yaml").read_text())["groups"]
    assert group["rules"]
    for rule in group["rules"]:
        check(rule["expr"], labels, re.findall(r"\$labels\.(\w+)", str(rule["annotations"])))


def test_the_check_notices_a_wrong_metric_label_or_value(labels):
    for expression in (
        "warmget_hits_total",
        'warmget_errors_total{status="5xx"}',
        'warmget_errors_total{class="500"}',
        "sum by (bucket) (rate(warmget_errors_total[1m]))",
        "warmget_disk_bytes / warmget_capacity_bytes",
    ):
        with pytest.raises(AssertionError):
            check(expression, labels)


def test_the_manual_lists_exactly_the_metrics_that_there_are(labels):
    listed = re.findall(r"^\| `(warmget_\w+)`", (ROOT / "docs/monitoring.md").read_text(), re.M)
    assert set(listed) == {re.sub("_(bucket|count|sum)$", "", name) for name in labels}
