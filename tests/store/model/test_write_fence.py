"""The races between a download and a write, each forced in the order that would do harm."""

from proxy.store.model import write_fence
from tests.support.stores import REF, opened_store, report

WRITE = write_fence.Write(id=1, worker=0, bucket=REF.bucket, keys=[REF.key])


async def write(store, write=WRITE):
    await store.record_write(write, write_fence.FOREVER)
    await store.record_write(write, store.volume.shared.now())


async def test_a_download_that_a_write_overtook_is_stored_as_doubted(store):
    old = report(store, 3)
    await write(store)
    assert (await store.insert(old, b"old")).doubted


async def test_a_download_sent_after_the_write_is_not_doubted(store):
    await write(store)
    assert not (await store.insert(report(store, 3), b"new")).doubted


async def test_a_write_to_the_whole_bucket_drops_and_doubts_every_key(store):
    old = report(store, 3)
    await store.insert(old, b"old")
    await write(store, WRITE._replace(keys=[""]))
    assert store.catalog.lookup(REF) is None
    assert (await store.insert(old, b"old")).doubted


async def test_a_write_cut_off_by_a_stop_is_still_doubted_after_the_restart(tmp_path):
    async with opened_store(tmp_path) as store:
        await store.record_write(WRITE, write_fence.FOREVER)
    async with opened_store(tmp_path) as store:
        assert (await store.insert(report(store, 3), b"old")).doubted


async def test_an_earlier_download_does_not_replace_a_later_one(store):
    earlier, later = report(store, 3, etag="old"), report(store, 3, etag="new")
    await store.insert(later, b"new")
    assert await store.insert(earlier, b"old") is None
    assert store.catalog.lookup(REF).facts.attributes.etag == "new"


async def test_a_bucket_with_more_entries_than_one_batch_is_dropped_whole(store, monkeypatch):
    monkeypatch.setattr("proxy.store.index.changes._DROP_BATCH", 2)
    refs = [REF._replace(key=f"key-{number}") for number in range(5)]
    for ref in refs:
        assert await store.insert(report(store, 3, ref), b"old")
    await store.record_write(WRITE._replace(keys=[""]), write_fence.FOREVER)
    assert not any(map(store.catalog.lookup, refs))
