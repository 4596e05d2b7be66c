import io
import tarfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from warmget_client import ShortBatchError
from warmget_client.tar import members

NAMES = st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=300)


def archive(files, form=tarfile.PAX_FORMAT):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=form) as tar:
        for name, body in files:
            info = tarfile.TarInfo(name)
            info.size = len(body)
            tar.addfile(info, io.BytesIO(body))
    return buffer.getvalue()


def read(data):
    return list(members(io.BytesIO(data).read))


@pytest.mark.parametrize("form", [tarfile.PAX_FORMAT, tarfile.GNU_FORMAT])
@given(files=st.lists(st.tuples(NAMES, st.binary(max_size=1100)), max_size=4))
def test_it_reads_what_tarfile_writes(form, files):
    assert read(archive(files, form)) == [(name.encode(), body) for name, body in files]


def test_a_ustar_name_is_joined_to_its_prefix():
    name = "folder/" * 20 + "file"
    assert read(archive([(name, b"x")], tarfile.USTAR_FORMAT)) == [(name.encode(), b"x")]


def test_a_cut_anywhere_is_noticed():
    whole = archive([("é" * 60, b"x" * 512), ("b", b"y")])
    for length in range(7 * 512):
        with pytest.raises(EOFError):
            read(whole[:length])
    assert len(read(whole[: 7 * 512])) == 2


@given(at=st.integers(0, 2047), damage=st.binary(min_size=1, max_size=4))
def test_damage_gives_members_or_one_of_two_errors(at, damage):
    whole = archive([("é", b"x"), ("b", b"y")])
    try:
        found = read(whole[:at] + damage + whole[at + len(damage) :])
    except (EOFError, ShortBatchError):
        return
    assert len(found) <= 3
