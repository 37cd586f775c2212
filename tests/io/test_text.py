import codecs

import pytest

from sylvar import InputError
from sylvar._io.text import read_text

TEXT = '[plots]\npath = "forêt – été.csv"\n'


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, end):
    (path := tmp_path / "job.toml").write_bytes(TEXT.replace("\n", end).encode(encoding))
    assert read_text(path) == read_text(str(path)) == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a\nЛесной".encode("cp1251"), "neither UTF-8 nor Western"),
        ("é\n".encode() + "é\n".encode("cp1252"), "line 2 is not"),
        (b"abc\0def" * 9, "zero bytes"),
        (codecs.BOM_UTF16_LE + b"a\0b", "not valid utf-16"),
    ],
)
def test_text_that_would_be_garbled_is_refused(tmp_path, content, message):
    (path := tmp_path / "job.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"job.toml.*{message}"):
        read_text(path)


def test_a_missing_file_suggests_its_neighbour_and_a_folder_is_refused(tmp_path):
    (tmp_path / "job.toml").touch()
    with pytest.raises(InputError, match=r"Did you mean job\.toml"):
        read_text(tmp_path / "jobs.toml")
    with pytest.raises(InputError, match="Cannot read"):
        read_text(tmp_path)
