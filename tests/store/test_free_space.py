from types import SimpleNamespace

from proxy.origin.ranges import Span

MIB = 2**20


async def test_room_that_the_disk_did_not_set_aside_is_not_taken_for_free(store, monkeypatch):
    monkeypatch.setattr("proxy.store.disk.files._fallocate", lambda *_: 0)  # as on ZFS
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=50 * MIB))
    volume = store.volume
    file = volume.files.create(1)
    volume.files.allocate(file, Span(0, 8 * MIB))
    assert volume.free_disk_space() == 42 * MIB
    file.write(0, bytes(3 * MIB))
    assert volume.free_disk_space() == 45 * MIB
    file.deallocate(Span(6 * MIB, 8 * MIB))
    assert volume.free_disk_space() == 47 * MIB
    del file
    assert volume.free_disk_space() == 50 * MIB
