import pytest

from proxy.config.text_files import read_lines

LINES = ["größe", "", "a\N{LINE SEPARATOR}b 猫"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "mark"),
    [
        (encoding, mark)
        for encoding in ("utf-8", "utf-16-le", "utf-16-be")
        for mark in ("", "\ufeff")
    ]
    + [("utf-32-le", "\ufeff")],
)
def test_every_unicode_form_gives_the_same_lines(tmp_path, encoding, mark, ending):
    file = tmp_path / "saved"
    file.write_bytes((mark + ending.join(LINES) + ending).encode(encoding))
    assert list(read_lines(file)) == LINES


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("one\ngröße".encode("cp1252"), "line 2 is not Unicode"),
        ("cut".encode("utf-16")[:-1], "broken UTF-16"),
    ],
)
def test_other_bytes_are_refused_and_not_guessed_at(tmp_path, content, complaint):
    file = tmp_path / "saved"
    file.write_bytes(content)
    with pytest.raises(ValueError, match=complaint):
        list(read_lines(file))
