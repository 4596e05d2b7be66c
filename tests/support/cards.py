"""Cards in a cache that is far too small to need them."""

from collections import Counter

from proxy.store import catalog, dealing
from proxy.store.blocks import BlockReader


def use_cards(monkeypatch):
    """From the next start, every small object has a card and none turns hot by being read.

    Returns a counter of the bodies that are read by a card, by their names.
    """
    used, read_body = Counter(), BlockReader.body

    def counting(self, card):
        body = read_body(self, card)
        used[card.name] += body is not None
        return body

    monkeypatch.setattr(dealing, "FEWEST_ENTRIES", 0)
    monkeypatch.setattr(catalog, "_HOT_GAP", -1)
    monkeypatch.setattr(BlockReader, "body", counting)
    return used
