"""`--from-file` with lists and tables as people have them."""

import gzip
import json
from pathlib import Path

import pytest

from proxy.cli.control import client_for
from proxy.cli.key_files.keys import keys_in_file

KEYS = ["z.jpg", "a b+é,1.jpg", "m.jpg"]
TABLE = 'label,Key\n1,z.jpg\n2,"a b+é,1.jpg"\n3,m.jpg\n'


@pytest.fixture
def read(world, tmp_path):
    for key in KEYS:
        world.put(key, b"body")

    def read(content, column=None, plain=False):
        path = tmp_path / "keys"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        client = client_for(world.url, None)
        return list(keys_in_file(str(path), "data", client, column, plain=plain))

    return read


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.encode("utf-16"),
        gzip.compress(TABLE.encode("utf-8-sig")),
        "sep=;\r\nS3 URI;n\r\ns3://data/z.jpg;1,5\r\n;\r\ns3://data/a b+é,1.jpg;2\r\nm.jpg;3\r\n",
        "Training set\n\nid\tIMAGE_PATH\n1\tz.jpg\n# rest\n2\ta b+é,1.jpg\n3\t m.jpg \n",
        '# path,n\nz.jpg,"two\nlines"\n"a b+é,1.jpg",2\nm.jpg,3\n',
        'path\nz.jpg\n"a b+é,1.jpg"\npath\nm.jpg\n',
        'bucket,key\ndata,z.jpg\ndata,"a b+é,1.jpg"\ndata,m.jpg\n',
        "# the key, or its path\n#old.jpg\nz.jpg\n\na b+é,1.jpg\nm.jpg",
        '"data","z.jpg","4"\n"data","a+b%2B%C3%A9%2C1.jpg","4"\n"data","m.jpg","4"\n',
        '"data","z.jpg","v2","true","false"\n"data","z.jpg","v1","false","false"\n'
        '"data","gone","v3","true","true"\n"data","a%20b%2B%C3%A9%2C1.jpg","","true","false"\n'
        '"data","m.jpg","v4","true","false"\n',
    ],
    ids=range(11),
)
def test_each_form_gives_the_keys_in_order(read, content):
    assert read(content) == KEYS


@pytest.mark.parametrize(
    "keys",
    [["a.jpg,1", "b.jpg,2"], ["#1.jpg", "# notes", "a#b"], ["key", "other"], ["x,path", "data,y"]],
)
def test_keys_that_look_like_rows_or_comments_stay_keys(read, world, keys):
    assert read("\n".join(keys), plain=True) == keys
    for key in keys:
        world.put(key, b"body")
    assert read("\n".join(keys)) == keys


def test_a_column_is_chosen_by_name_or_number(read):
    assert read("path,URL\nx,z.jpg\n", "url") == ["z.jpg"]
    assert read("path,URL\nx,z.jpg\n", "2") == ["z.jpg"]
    assert read("z.jpg,1\nm.jpg,2\n", "1") == ["z.jpg", "m.jpg"]


@pytest.mark.parametrize(
    ("content", "flags", "complaint"),
    [
        ("a.jpg,1\nb.jpg,2", [], "line 1, 'a.jpg,1', names no object and looks like a row"),
        ("id;image\n1;z.jpg", [], "such as --column 2"),
        ("path,url\na,b", [], "'path' and 'url' could each hold keys"),
        (TABLE, ["--column", "file"], "has no column 'file'; line 1 is 'label,Key'"),
        (TABLE, ["--column", "3"], "has no column 3"),
        (TABLE + "4,x,y.jpg", [], "line 5 has more cells than the header"),
        (TABLE + "4,", [], "line 5 has no key"),
        (TABLE + '4,"open', [], "line 5 has a stray quote"),
        ('"other","z.jpg","4"', [], "is about the bucket 'other'"),
        (gzip.compress(TABLE.encode())[:-9], [], "is not a whole gzip file"),
        (b"PK\x03\x04", [], "save it as CSV"),
        ("path,label\n", [], "names no key"),
    ],
    ids=range(12),
)
def test_what_is_ambiguous_or_broken_starts_no_job(cli, read, content, flags, complaint):
    Path("list").write_bytes(content.encode() if isinstance(content, str) else content)
    assert complaint in cli("prefetch", "data", "--from-file", "list", *flags).complaint
    assert json.loads(cli("show", "job", "--json").text) == []


def test_a_list_may_be_an_object_and_is_read_as_it_is_now(cli, world, read):
    world.warm("lists//keys.gz", gzip.compress(b"z.jpg"))
    world.put("lists//keys.gz", gzip.compress(b"m.jpg"))
    plan = cli("prefetch", "data", "--from-file", "s3://data/lists//keys.gz", "--dry-run")
    assert plan.text == "fetch s3://data/m.jpg (4B)\n"
    absent = cli("prefetch", "data", "--from-file", "s3://data/absent")
    assert "cannot read s3://data/absent" in absent.complaint
