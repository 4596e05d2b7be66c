from proxy.jobs.follow.window import Item, Window
from proxy.store.index.space import disk_cost
from proxy.store.shared.followers import WHOLE

SIZE = 4096
LIMIT, MOST_KEYS = 16 * disk_cost(SIZE), 1000


def test_a_job_that_lags_does_not_give_up_a_key_that_a_reader_is_waiting_for():
    window = Window(lambda _: None)
    items = [Item(str(place), place, place) for place in range(21)]
    for item in items[:4]:
        window.enter(item)
        window.settle(item, SIZE)
        window.note_read(item.name, WHOLE, 0)
    for item in items[4:]:
        window.enter(item)
    window.settle(items[5], SIZE)
    window.note_read(items[5].name, WHOLE, 0)

    assert not window.has_room(LIMIT, MOST_KEYS)
    assert not window.give_up_one(LIMIT, MOST_KEYS, 0)
    assert window.wants(items[4])
