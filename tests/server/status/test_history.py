"""The history that the status page's charts show when it is opened."""

import multiprocessing

from proxy.cache.buckets.traffic import REQUESTS
from proxy.config.settings import Settings
from proxy.counters import Counters
from proxy.server.access.grant import Grant
from proxy.server.status import history
from proxy.server.status.charts import draw
from proxy.server.status.history import KEPT_SAMPLES, History, Sample
from tests.support.browser import Document
from tests.support.waiting import wait_until


def test_what_one_process_records_another_reads_and_only_the_latest_are_kept():
    counters, settings = Counters(2), Settings()
    kept = History(settings, counters)

    def record():
        tally = counters.tally(1)
        for _ in range(1000):
            tally.add((REQUESTS, "data", "HIT"))
            kept.record()

    worker = multiprocessing.get_context("fork").Process(target=record)
    worker.start()
    worker.join()
    hits = [sample.hits for sample in kept.samples(Grant.of(settings.server))]
    assert hits == list(range(1001 - KEPT_SAMPLES, 1001))


def test_the_server_takes_samples_by_itself(make_world, monkeypatch):
    monkeypatch.setattr(history, "SAMPLE_SECONDS", 0.05)
    world = make_world()
    world.warm("key", b"x")

    def page_once_idle():
        document = Document(world.request("GET", "/_/").body.decode())
        return "\N{EN DASH} now" in document.texts and document

    _grid, _area, hit_rate, *_ = wait_until(page_once_idle, "the read is in the past").all("path")
    assert " 100.0H" in hit_rate["d"]


def test_rates_are_drawn_to_scale_and_idle_time_has_no_hit_rate():
    totals = [(0, 0, 0, 0), (4, 1, 30 * 4096, 30 * 1024), (4, 1, 30 * 4096, 30 * 1024)]
    charts = draw([Sample(step * 30 * 10**9, *each) for step, each in enumerate(totals)])
    assert (charts.minutes, charts.top_rate) == (2, 4096)
    assert charts.hit_rate.line == "M500.0 75.0H750.0"
    assert charts.served.line == "M500.0 0.0H750.0V100.0H1000.0"
    assert charts.fetched.line == "M500.0 75.0H750.0V100.0H1000.0"
