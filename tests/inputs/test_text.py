import os

import pytest

from hpc_wxctl.core.errors import InputError
from hpc_wxctl.inputs.text import file_digest, read_text

JAPANESE = "# 降水量の表\nname = 1\n"  # in Shift-JIS, 表 ends with a backslash's byte
WESTERN = "# Température [°C], données\nname = 1\n"
UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("text", "encoding"),
    [(JAPANESE, e) for e in (*UNICODE, "cp932", "euc_jp", "iso2022_jp")] + [(WESTERN, "cp1252")],
    ids=lambda value: value if "\n" not in value else "",
)
def test_text_is_the_same_in_any_encoding(tmp_path, text, encoding, ending):
    (tmp_path / "f").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "f") == text


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.mkdir(), "is a folder"),
        (os.mkfifo, "is a pipe"),
        (lambda path: path.write_bytes(b"one\ntwo \x01\x02 three"), "not a text file: line 2"),
        (lambda path: path.write_bytes(b"\xff\xfea\x00b"), "begins as utf-16.* but is broken"),
        (lambda path: (path.touch(), os.truncate(path, 2**27)), "above the limit of 64 MiB"),
    ],
)
def test_an_unusable_file_is_refused_by_name(tmp_path, make, cause):
    make(tmp_path / "rain.txt")
    with pytest.raises(InputError, match=f"rain.txt .*{cause}"):
        read_text(tmp_path / "rain.txt")


def test_a_pasted_legacy_line_leaves_the_utf8_ones_whole(tmp_path):
    (tmp_path / "f").write_bytes("# 20 °C\n".encode("cp1252") + 'name = "Tömö"\n'.encode())
    assert read_text(tmp_path / "f") == '# 20 °C\nname = "Tömö"\n'


@pytest.mark.parametrize(
    ("line", "warned"), [('name = "降水"', True), ('name = "a" # 降水', False)]
)
def test_a_guessed_code_page_is_reported_only_where_it_changes_a_value(
    tmp_path, caplog, line, warned
):
    (tmp_path / "f").write_bytes(f"\n{line}\n".encode("cp932"))
    read_text(tmp_path / "f")
    assert ("line 2: read as cp932" in caplog.text) == warned


def test_the_digest_is_sha_256(tmp_path):
    (tmp_path / "f").write_bytes(b"abc")
    assert file_digest(tmp_path / "f").startswith("ba7816bf8f01cfea414140de5dae2223")
