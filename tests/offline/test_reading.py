"""Files as people save them: the same values, or a message that names the cause."""

import codecs
import gzip
import math
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from kfstream import LogError
from kfstream.model.spec import ModelSpec
from kfstream.offline.formats import text as text_module
from kfstream.offline.formats.settings import read_settings
from kfstream.offline.mapping.logs import MappedLogs
from serving import walk

SPEC = ModelSpec.model_validate(
    walk("walk", sensors={"s": {"H": [[1], [1]], "R": 1, "channels": ["a", "b"]}})
)
PLAIN = "t,a,b\n0.5,1.25,\n1.5,-2,1e-3\n"
LINES = '{"t": 0.5, "z": [1.25]}\n{"t": 1.5, "id": "Zoë"}\n'
ENCODINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
}


@pytest.fixture
def read(tmp_path):
    """The stamps, and then a and b, that a file gives."""

    def through_the_readers(content, name="log.csv", **settings):
        (path := tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        rows = []
        with MappedLogs(SPEC, path, read_settings(settings)) as logs:
            for part in logs.readers()[0]:
                if isinstance(part, list):
                    rows += [(item.stamp(), id, item.z) for _, id, item in part]
                else:
                    columns = [part.values[slot].tolist() for slot in logs.slots.each if slot in part.values]
                    rows += zip(
                        part.stamps.tolist(),
                        *([None if math.isnan(v) else v for v in each] for each in columns),
                        strict=True,
                    )
        return rows

    return through_the_readers


EXPECTED = [(500_000_000, 1.25, None), (1_500_000_000, -2, 0.001)]


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_encodings_and_line_ends(read, encode):
    assert read(encode(PLAIN)) == EXPECTED
    assert read(encode(LINES), "log.txt") == [(500_000_000, "", [1.25]), (1_500_000_000, "Zo\u00eb", None)]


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
        "t   a    b\n 0.5  1.25 NA\n1.5 -2 1e-3\n",
        "Run 7 of the rig\nOperator,someone\nStarted,2024-01-02\n\n" + PLAIN,
        "Rig log,,\nRun,7,\n" + PLAIN,
        "sep=;\n" + PLAIN.replace(",", ";"),
        "# made by a logger, v2\n" + PLAIN.replace("\n1.5", "\n# paused\n1.5"),
        "# " + PLAIN,
        PLAIN.replace("\n1.5", "\nt,a,b\n1.5"),
        PLAIN.replace("t,a,b", " Time (s) ,A [V],B"),
        PLAIN.replace("t,a,b", "t,a,b\ns,V,V"),
        PLAIN.replace("t,a,b\n", ""),
        PLAIN.replace("-2", "\u22122"),
        "time_ms,b,a\n500,,1.25\n1500,1e-3,-2\n",
        "t,sensor,a,b\n0.5,S,1.25,\n1.5,s,-2,1e-3\n",
        '{"time": 0.5, "a": 1.25}\n{"time": 1.5, "a": -2, "b": 0.001}\n',
        '[\n {"time": 0.5, "a": 1.25},\n {"time": 1.5, "a": -2, "b": 0.001}\n]',
        "t,a,b\n5e-1,+1.25,\n+1.5,-2.,.001\n",
        *(PLAIN.replace(",\n", f",{word}\n") for word in ("NA", "NaN", "-nan", "null", "#N/A", "None")),
    ],
)
def test_spellings_of_one_table(read, text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        ("0.5,x,,1.25\n1.5,y,0.001,-2\n", {"columns": ["t", "note", "b", "a"]}),
        ("A 1.25 0.5 9\nX 1 2\nB 1.5 0.001 -2\n", {"tag": {"A": ["a", "t"], "B": ["t", "b", "a"]}}),
        ("t;a;b\n0,5;1.250;\n1,5;-2.000;0,001\n", {"decimal": ",", "scale": {"a": "1/1000"}}),
        (
            "t,\u0430,b\n0.5,1.25,\n1.5,-2,1e-3\n".encode("cp1251"),
            {"encoding": "cp1251", "map": {"a": "\u0430"}},
        ),
        (PLAIN.replace("\n1.5", "\n1,x,1\nsoon,1,1\n1,2\n1.5"), {"skip_bad": True}),
    ],
)
def test_settings_read_what_cannot_be_guessed(read, text, settings):
    assert read(text, **settings) == EXPECTED


@pytest.mark.parametrize("quote", ["", '"'])
def test_blocks_change_neither_the_values_nor_the_line_numbers(read, monkeypatch, quote):
    monkeypatch.setattr(text_module, "_BLOCK_BYTES", 50)
    note = '"two\nlines"' if quote else "x"
    text = "t,a,note\r\n" + "".join(f"{t},{t / 4},{note}\r\n" for t in range(300))
    assert read(text) == [(t * 10**9, t / 4) for t in range(300)]
    with pytest.raises(LogError, match=f"line {602 if quote else 302}: 'bad'"):
        read(text + "300,bad,x\n")


@pytest.mark.parametrize(
    "content",
    [
        PLAIN + "2.5,7",
        PLAIN + "2.5,\0\0\0",
        '{"t": 0.5, "a": 1.25}\n{"t": 1.5, "a": -2, "b": 0.001}\n{"t": 2.5, "a": 1',
        gzip.compress((PLAIN + "2.5,7,77777").encode(), 0)[:-10],
    ],
)
def test_a_log_that_a_crash_cut_off_opens_up_to_its_last_whole_record(read, content, caplog):
    assert read(content) == EXPECTED
    assert "cut off" in caplog.text


@pytest.mark.parametrize("number", ['"1,234.5"', "1.234,5", "1 234,5", "1\u00a0234.5", "1'234.5"])
def test_thousands_separators_that_cannot_be_mistaken(read, number):
    assert read(f"t;a\n1;{number}\n") == [(10**9, 1234.5)]


NOON = 1706702400 * 10**9  # 2024-01-31 12:00 UTC


@pytest.mark.parametrize(
    ("time", "settings", "extra"),
    [
        ("1706702400.000000001", {}, 1),
        ("1706702400000", {}, 0),
        ("1706702400000001", {}, 1000),
        ("1706702400000000001", {}, 1),
        ("28445040", {"time_unit": "min"}, 0),
        ("2024-01-31T12:00:00.000000001Z", {}, 1),
        ("2024-01-31 13:30:00+01:30", {}, 0),
        ("2024-01-31T07:00:00,5-0500", {}, 500_000_000),
        ("2024-01-31 12:00:00", {}, 0),
        ("2024-01-31 13:00:00", {"time_zone": "Europe/Paris"}, 0),
        ("20240131T120000Z", {}, 0),
        ("31.01.2024 12:00:00", {}, 0),
        ("31/01/2024 12:00", {}, 0),
        ("1/31/2024 12:00:00 PM", {}, 0),
        ("24/01/31 12:00:00", {"date_order": "ymd"}, 0),
        ("31-Jan-2024 12:00:00", {}, 0),
        ("Wed, 31 Jan 2024 12:00:00 GMT", {}, 0),
        ("January 31st, 2024 12:00 am", {}, -43200 * 10**9),
    ],
)
def test_spellings_of_one_time(read, monkeypatch, time, settings, extra):
    monkeypatch.setattr(text_module, "_BLOCK_BYTES", 30)  # later blocks take the quick path
    rows = read("time;a\n" + f"{time};1\n" * 1 + f"{time};2\n", **settings)
    assert [row[0] for row in rows] == [NOON + extra] * 2


def test_dates_and_times_apart_midnight_and_the_hour_that_comes_twice(read):
    assert read("date,time,a\n2024-01-31,12:00:00,1\n")[0][0] == NOON
    assert [row[0] / 1e9 for row in read("time,a\n23:59:59,1\n00:00:01.5,1\n")] == [86399, 86401.5]
    autumn = "time,a\n" + "".join(
        f"2024-10-27 {clock}:00,1\n" for clock in ("02:10", "02:40", "02:10", "02:40", "03:10")
    )
    assert np.diff([row[0] for row in read(autumn, time_zone="Europe/Paris")]).tolist() == [1800 * 10**9] * 4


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
        ("t,a\n01/02/2024,2\n01/03/2024,2\n", "line 2: .*--date-order"),
        ("t,a\n2024-02-30,2\n", "line 2: .*not a date"),
        ("t,a\n12:30,2\n", "hours or minutes"),
        ("t,a\n2024-01-02T10:00:00Z,2\n2024-01-02T10:00:01,2\n", "line 3: .*--time-zone"),
        ("t,a\n" + "31/01/2024 12:00,2\n" * 4, "no seconds.*--every"),
        ("date,a\n45322.5,2\n", "--time-unit"),
        ("1,2\n3,4\n", "no header.*--columns"),
        ("t,a\n17000000000,2\n", "line 2: .*out of range.*--time-unit"),
        ("t,a\n1e999999999,2\n", "out of range"),
        ("t,a\n-9223372036854775808,2\n", "out of range"),
        ("t,a\n1.70001E+12,2\n", "rounded by a spreadsheet.*--every"),
        ('t,a\n1,"1,120"\n2,963\n', "line 2: '1,120' may have a thousands separator"),
        ("t;a\n1;1.120\n2;963\n", "line 2: '1.120' may have a thousands separator"),
        ("t;a\n0,5;1.120\n1,5;2\n", "line 2: .*mix commas and points"),
        ("t;a\n1;1.23,5\n", "line 2: '1.23,5'"),
        ("t,a\n1,2\n#DIV/0!,3\n", "line 3: the time '#DIV/0!'"),
        ("t,a\n1,2\n\0\0\0\n2,3\n", "line 3: has a zero byte"),
        (b"PK\x03\x04 and so on", "save it as CSV"),
        (" \n", "is empty"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(read, content, message):
    with pytest.raises(LogError, match=message):
        read(content)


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
def test_a_bad_json_line_is_named(read, line, message):
    with pytest.raises(LogError, match=f"log.jsonl, line 3: .*{message}"):
        read(f'{{"t": 1}}\n\n{line}\n', "log.jsonl")


@settings(
    max_examples=60,
    deadline=None,
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    st.lists(
        st.from_regex(r"-?[0-9]{1,9}(\.[0-9]{0,12})?(e-[0-3])?", fullmatch=True), min_size=1, max_size=8
    ),
    st.sampled_from([("s", 10**9), ("ms", 10**6), ("us", 1000), ("ns", 1)]),
)
def test_times_are_the_nearest_nanosecond(read, texts, unit):
    exact = [Fraction(text) * unit[1] for text in texts]
    nearest = [int(value + Fraction(1 if value > 0 else -1, 2)) for value in exact]
    assert [
        row[0] for row in read("t,a\n" + "".join(f"{text},1\n" for text in texts), time_unit=unit[0])
    ] == nearest


def test_the_readers_load_neither_numba_nor_polars():
    code = "import sys, kfstream.offline.formats.opening; sys.exit('numba' in sys.modules or 'polars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
