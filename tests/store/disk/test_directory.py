import contextlib
import json
import shutil
import sqlite3
import stat
from types import SimpleNamespace

import pytest

from proxy.config.settings import CacheSettings
from proxy.errors import StartError
from proxy.store import volume
from proxy.store.disk.crash_token import CrashToken
from proxy.store.disk.directory import FORMAT
from proxy.store.shared.memory import Cell
from tests.support.stores import REF, opened_store, report


async def refusal(directory):
    with pytest.raises(StartError) as raised:
        async with opened_store(directory):
            pass
    return str(raised.value)


async def test_a_second_server_on_the_same_directory_is_refused(store):
    assert "another warmget server" in await refusal(store.volume.directory.root)


async def test_a_directory_of_other_files_is_refused_and_left_as_it_is(tmp_path):
    (tmp_path / "index.db").write_text("somebody's")
    assert "index.db" in await refusal(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["somebody's"]


async def test_a_freshly_mounted_volume_is_accepted(tmp_path):
    (tmp_path / "lost+found").mkdir()
    async with opened_store(tmp_path) as store:
        assert await store.insert(report(store, 1), b"x")


async def test_a_directory_of_a_newer_format_is_refused(tmp_path):
    (tmp_path / "warmget.json").write_text(json.dumps({"format": FORMAT + 1}))
    assert f"format {FORMAT + 1}" in await refusal(tmp_path)


async def test_an_index_of_a_newer_format_is_refused(tmp_path):
    async with opened_store(tmp_path):
        pass
    db = sqlite3.connect(tmp_path / "index.db")
    db.execute(f"PRAGMA user_version = {FORMAT + 1}")
    db.close()
    assert f"format {FORMAT + 1}" in await refusal(tmp_path)


async def test_everything_in_the_directory_is_private_to_its_owner(tmp_path):
    tmp_path.chmod(0o755)
    async with opened_store(tmp_path) as store:
        await store.insert(report(store, 1), b"x")
        modes = {stat.S_IMODE(path.stat().st_mode) for path in [tmp_path, *tmp_path.rglob("*")]}
    assert modes == {0o600, 0o700}


@pytest.mark.parametrize(
    ("ending", "trusted"),
    [("stop", True), ("kill", True), ("power cut", False), ("kill, commit lost", False)],
)
async def test_entries_are_validated_after_a_run_that_may_have_lost_a_change(
    tmp_path, monkeypatch, ending, trusted
):
    with monkeypatch.context() as patch:
        if ending != "stop":
            patch.setattr(volume.Volume, "close", lambda self: self._held.close())
        if ending.startswith("kill"):  # what is in memory outlives the process
            patch.setattr(CrashToken, "close", lambda self: None)
        async with opened_store(tmp_path) as store:
            await store.insert(report(store, 1), b"x")
            if ending.endswith("commit lost"):
                with contextlib.closing(store.volume.connect()) as db:
                    db.execute("BEGIN")
                    store.volume.crash_token.attest(db)
    async with opened_store(tmp_path) as store:
        trusted_after = store.volume.shared.cells[Cell.TRUSTED_AFTER]
        assert (store.catalog.lookup(REF).checked_at > trusted_after) == trusted


@pytest.mark.parametrize(("size", "kept"), [(CacheSettings.size, 8 * 2**30), (2**35, 2**35)])
async def test_the_default_size_shrinks_to_fit_the_disk_and_a_chosen_one_gets_a_warning(
    tmp_path, monkeypatch, caplog, size, kept
):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10 * 2**30))
    async with opened_store(tmp_path, size=size) as store:
        assert store.volume.settings.size == kept
    assert ("room for only 10.0 GiB" in caplog.text) == (size == kept)
