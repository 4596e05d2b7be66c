"""Small-object records in a cache that is far too small to need them."""

from collections import Counter

from proxy.store.blocks import BlockReader
from proxy.store.index import catalog, record_writer


def use_small_records(monkeypatch):
    """From the next start, every small object has a record and none turns hot by being read.

    Returns a counter of the bodies that are read through a record, by their names.
    """
    used, read_body = Counter(), BlockReader.body

    def counting(self, record):
        body = read_body(self, record)
        used[record.name] += body is not None
        return body

    monkeypatch.setattr(record_writer, "FEWEST_ENTRIES", 0)
    monkeypatch.setattr(catalog, "_HOT_GAP", -1)
    monkeypatch.setattr(BlockReader, "body", counting)
    return used
