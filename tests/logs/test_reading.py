"""Files as people save them: the same values, or a message that names the cause."""

import codecs
import gzip
import json
import math
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kfstream import LogError
from kfstream.logs.delimited import DelimitedTable
from kfstream.logs.opening import open_logs

PLAIN = "t,a,b\n0.5,1.25,\n1.5,-2,1e-3\n"
LINES = '{"t": 0.5, "z": [1.25]}\n{"t": 1.5, "id": "Zoë"}\n'
ENCODINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
}


def opened(tmp_path, content, name="log.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_logs(path, {})[0]


def assert_plain(table):
    values = table.values(0, "s", [1, 2])
    assert table.headers[:3] == ["t", "a", "b"]
    assert values.stamps.tolist() == [500_000_000, 1_500_000_000]
    np.testing.assert_array_equal([values.numbers[1], values.numbers[2]], [[1.25, -2], [math.nan, 0.001]])


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_encodings_and_line_ends(tmp_path, encode):
    assert_plain(opened(tmp_path, encode(PLAIN)))
    messages = [fields for _, fields in opened(tmp_path, encode(LINES), "log.txt").numbered]
    assert messages == [json.loads(line) for line in LINES.splitlines()]


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , "),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace(".", ","),
        PLAIN.replace("\n", ",\n"),
        ",,\n" + PLAIN + ",,,,\n",
        '"t","a","b"\n"0,5","1,25",""\n"1,5","-2","1e-3"\n',
        't,a,b,"c;\nd"\n0.5,1.25,,"x,\n""y"""\n1.5,-2,1e-3,5" pipe\n',
        "t,a,b\n5e-1,+1.25,\n+1.5,-2.,.001\n",
        *(PLAIN.replace(",\n", f",{word}\n") for word in ("NA", "NaN", "-nan", "null", "#N/A", "None")),
    ],
)
def test_spellings_of_one_table(tmp_path, text):
    assert_plain(opened(tmp_path, text))


def test_a_code_page_is_read_with_a_note(tmp_path, caplog):
    assert_plain(opened(tmp_path, "t,a,b,°C\n0.5,1.25,,1\n1.5,-2,1e-3,1\n".encode("cp1252")))
    assert "line 1: has bytes that are not UTF-8" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,a\n\n1,2\n\n2,high\n", "log.csv, line 5: 'high' in column 'a' is not a number"),
        ('t,a,note\n1,2,"two\nlines"\n2,x,\n', "line 4: 'x'"),
        ("t,a,b\n1,2,3\n2,3\n", "line 3: has 2 cell.*header has 3"),
        ("t,a,b\n1,2,\n2,2,5,\n", "line 3: has 4 cell.*decimal comma"),
        ("t,a\n1,2,5\n", "line 2: has 3 cell.*decimal comma"),
        ('t,a\n1,"2\n2,3\n', "line 2: has a misplaced or unclosed quote"),
        ("t,a\n,2\n", "line 2: the time is missing"),
        ("t,a\n2024-01-02,2\n", "line 2: the time '2024-01-02' is not a number"),
        ("t,a\n1700000000000,2\n", "line 2: .*out of range.*--time-unit"),
        ("t,a\n1e999999999,2\n", "out of range"),
        ("t,a\n-9223372036854775808,2\n", "out of range"),
        ("t,a\n1.70001E+12,2\n", "rounded by a spreadsheet"),
        ('t,a\n1,"1,120"\n2,963\n', "line 2: '1,120' may have a thousands separator"),
        ("t;a\n1;1.120\n2;963\n", "line 2: '1.120' may have a thousands separator"),
        ("t;a\n0,5;1.120\n1,5;2\n", "line 2: .*mix commas and points"),
        ("t;a\n1;1.234,5\n", "line 2: '1.234,5'"),
        ("t,a\n1,2\n\0\0\0", "line 3: has a zero byte"),
        (gzip.compress(b"t,a\n"), "gzip"),
        (" \n", "is empty"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, content, message):
    with pytest.raises(LogError, match=message):
        opened(tmp_path, content).values(0, "s", [1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"t": 2, "z": ', "is not valid JSON"),
        ('{"t": 2}{"t": 3}', "is not valid JSON"),
        ('[{"t": 2}]', "is not a JSON object"),
        ('{"t": 2, "z": 1, "z": 2}', "has the key 'z' twice"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
    ],
)
def test_a_bad_json_line_is_named(tmp_path, line, message):
    with pytest.raises(LogError, match=f"log.jsonl, line 3: .*{message}"):
        list(opened(tmp_path, f'{{"t": 1}}\n\n{line}\n', "log.jsonl").numbered)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(
        st.from_regex(r"-?[0-9]{1,9}(\.[0-9]{0,12})?(e-[0-3])?", fullmatch=True), min_size=1, max_size=8
    ),
    st.sampled_from([("s", 10**9), ("ms", 10**6), ("us", 1000), ("ns", 1)]),
)
def test_times_are_the_nearest_nanosecond(texts, unit):
    exact = [Fraction(text) * unit[1] for text in texts]
    nearest = [int(value + Fraction(1 if value > 0 else -1, 2)) for value in exact]
    table = DelimitedTable("log", "t,a\n" + "".join(f"{text},1\n" for text in texts))
    assert table.values(0, unit[0], []).stamps.tolist() == nearest


def test_the_readers_load_neither_numba_nor_polars():
    code = "import sys, kfstream.logs.opening; sys.exit('numba' in sys.modules or 'polars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
