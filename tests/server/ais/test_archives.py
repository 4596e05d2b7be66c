"""AIStore's SDK reads and lists the members of shards."""

import pytest
from aistore.sdk import ListObjectFlag
from aistore.sdk.archive_config import ArchiveConfig, ArchiveMode
from aistore.sdk.errors import AISError

from tests.support.shards import members_of, tar_of, zip_of

MEMBERS = {"x/2.jpg": b"two", "x/1.jpg": b"one!", "x/1.cls": b"1", "y/é": b""}


def read(bucket, key, latest=False, **selection):
    config = ArchiveConfig(**selection)
    return bucket.object(key).get_reader(archive_config=config, latest=latest).read_all()


@pytest.mark.parametrize(("key", "pack"), [("s.tar", tar_of), ("s.zip", zip_of)])
def test_members_are_read_by_name_and_in_every_mode(bucket, put, key, pack):
    put(key, pack(MEMBERS))
    assert {name: read(bucket, key, archpath=name) for name in MEMBERS} == MEMBERS
    for mode, pattern in {
        ArchiveMode.REGEXP: r"1\.",
        ArchiveMode.PREFIX: "x/1",
        ArchiveMode.SUBSTR: "/1",
        ArchiveMode.WDSKEY: "x/1",
    }.items():
        found = members_of(read(bucket, key, regex=pattern, mode=mode))
        assert found == {"x/1.jpg": b"one!", "x/1.cls": b"1"}
    assert members_of(read(bucket, key, regex="cls", mode=ArchiveMode.SUFFIX)) == {"x/1.cls": b"1"}
    with pytest.raises(AISError, match="STATUS:404"):
        read(bucket, key, archpath="absent")
    put(key, pack({"absent": b"no longer"}))
    assert read(bucket, key, latest=True, archpath="absent") == b"no longer"


@pytest.mark.parametrize("page_size", [1, 2, 5, 100])
def test_a_listing_gives_each_shard_s_members_after_it(bucket, put, page_size):
    objects = {"a.tar": tar_of(MEMBERS), "a.tar.idx": b"?", "b.tar": tar_of({})}
    for key, body in (objects | {"c.zip": zip_of(MEMBERS)}).items():
        put(key, body)

    def listed(prefix):
        flags = [ListObjectFlag.ARCH_DIR]
        return bucket.list_all_objects(prefix, page_size=page_size, flags=flags)

    assert [entry.name for entry in listed("")] == [
        *("a.tar", *(f"a.tar/{name}" for name in sorted(MEMBERS)), "a.tar.idx", "b.tar"),
        *("c.zip", *(f"c.zip/{name}" for name in sorted(MEMBERS))),
    ]
    within = [(entry.name, entry.size) for entry in listed("a.tar/x/1")]
    assert within == [("a.tar/x/1.cls", 1), ("a.tar/x/1.jpg", 4)]
    assert listed("none.tar/") == []
    assert len(bucket.list_archive("c.zip", page_size=page_size)) == len(MEMBERS)


def test_a_damaged_shard_fails_a_read_and_a_listing_by_name(bucket, put):
    put("cut.tar", tar_of(MEMBERS)[:2000])
    for call in (
        lambda: read(bucket, "cut.tar", archpath="x/2.jpg"),
        lambda: bucket.list_archive("cut"),
    ):
        with pytest.raises(AISError, match=r"STATUS:422.*cut\.tar is damaged"):
            call()
