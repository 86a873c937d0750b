"""Logs in every ordinary form give the same events."""

import bz2
import csv
import gzip
import io
import json
import lzma
import sys
import unicodedata
import warnings
import zipfile
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jsdectrl as jc
from jsdectrl.errors import ReadingWarning
from jsdectrl.io.reading import table
from jsdectrl.io.reading.containers import files

pytestmark = pytest.mark.filterwarnings("error::jsdectrl.errors.ReadingWarning")

HEADER = ["user", "time", "opinion"]
ROWS = [
    ["007", "1.5", "0.25"],
    ["NA", "2", ""],
    ["1234567890123456789", "4.25", "-1.5"],
    ["Zoë", "7", "1"],
    ["007", "9.5", "0"],
]
POSTS = [(user, float(time), float(mark) if mark else None) for user, time, mark in ROWS]


def as_csv(rows=(HEADER, *ROWS), separator=",", end="\n", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=end, **options).writerows(rows)
    return text.getvalue()


def posts(log):
    events = log.events
    marks = np.full(len(log), np.nan) if events.marks is None else events.marks
    times = log.clock.origin + log.clock.scale * events.times
    return [
        (log.ids[user], time, None if np.isnan(mark) else mark)
        for user, time, mark in zip(events.users, times.tolist(), marks.tolist(), strict=True)
    ]


def zipped(*names):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name in names:
            archive.writestr(name, CSV)
    return packed.getvalue()


def parquet():
    packed = io.BytesIO()
    pl.DataFrame(POSTS, schema=HEADER, orient="row").write_parquet(packed)
    return packed.getvalue()


CSV = as_csv()
BODY = CSV.partition("\n")[2]
RECORDS = [dict(zip(HEADER, post, strict=True)) for post in POSTS]
LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
FORMS = {
    "plain": CSV,
    "no last line end": CSV.rstrip(),
    "windows": as_csv(end="\r\n"),
    "old mac": as_csv(end="\r"),
    "tabs": as_csv(separator="\t"),
    "bars": as_csv(separator="|"),
    "decimal commas": as_csv(separator=";").replace(".", ","),
    "quoted decimal commas": as_csv(quoting=csv.QUOTE_ALL).replace(".", ","),
    "space after the separator": as_csv(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "padded cells": CSV.replace(",", " , "),
    "trailing separators": CSV.replace("\n", ",\n"),
    "trailing separators below the header": "user,time,opinion\n" + BODY.replace("\n", ",\n"),
    "short rows": CSV.replace(",\n", "\n"),
    "aligned with spaces": "# A log\n# user time opinion\n" + BODY.replace(",", "   \t"),
    "comments": '# made "today, at noon\n' + CSV.replace("Zoë", "# a, b, c, d, e\n% more\nZoë"),
    "header words": " User ID ,Time-Stamp,SENTIMENT\n" + BODY,
    "title": "Posts by user, time and day\nExported:,2024-01-31\n\n" + CSV,
    "padded title": "Posts,,\n,,\n" + CSV + ",,\n,,\n",
    "declared separator": "sep=;\n" + as_csv(separator=";"),
    "empty rows": "\n\n" + CSV.replace("\n", "\n\n  \n"),
    "two files joined": as_csv([HEADER, *ROWS[:2]]) + "\ufeff" + as_csv([HEADER, *ROWS[2:]]),
    "reversed": as_csv([row[::-1] for row in (HEADER, *ROWS[::-1])]),
    "row numbers of pandas": pd.DataFrame(ROWS, columns=HEADER).to_csv(),
    "row numbers of R": as_csv([HEADER, *([k + 1, *row] for k, row in enumerate(ROWS))]),
    "notes over several lines": as_csv([[*row, 'a,\n"b"'] for row in (HEADER, *ROWS)]),
    "loose quotes": "".join(f'"a\t{line}\n' for line in as_csv(separator="\t").splitlines()),
    "inches": CSV.replace("\n", ',5" disk\n'),
    "typographic minus": CSV.replace("-", "−"),
    "accountants' minus": CSV.replace("-1.5", "(1.5)"),
    "word for empty": CSV.replace(",\n", ",n/a\n"),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped("log.csv", "__MACOSX/._log.csv"),
    "parquet": parquet(),
    "json lines": LINES,
    "json lines with a long number": LINES.replace('"1234567890123456789"', "1234567890123456789"),
    "json lines with a comment": "// today\n" + LINES.replace("}\n", ",}\n\n"),
    "nested json": "\n".join(json.dumps(r | {"user": {"id": r["user"]}}) for r in RECORDS),
    "json array": json.dumps(RECORDS, indent=2),
    "json array in an object": json.dumps({"page": 1, "data": RECORDS}, indent=0),
    "json of pandas": pd.DataFrame(RECORDS).to_json(),
    "json columns": json.dumps(pl.DataFrame(RECORDS).to_dict(as_series=False)),
}


def read_quietly(source):
    with warnings.catch_warnings(action="ignore", category=ReadingWarning):
        return jc.read_log(source)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "log").write_bytes(content.encode() if isinstance(content, str) else content)
        return jc.read_log(tmp_path / "log", **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_gives_the_same_posts(read, form):
    assert posts(read(FORMS[form])) == POSTS


@pytest.mark.parametrize(
    "source",
    [
        pl.DataFrame(RECORDS),
        pl.DataFrame(RECORDS).lazy().cast({"user": pl.Categorical}),
        pl.DataFrame(RECORDS).with_columns(user=pl.struct(id="user")),
        pd.DataFrame(RECORDS),
        pd.DataFrame(RECORDS).convert_dtypes(),
        pd.DataFrame(RECORDS).astype({"user": "category"}).set_index("time"),
        pl.DataFrame(RECORDS).to_dict(as_series=False),
    ],
)
def test_frames_give_the_same_posts(source):
    assert posts(jc.read_log(source)) == POSTS


def test_arrays_of_times_keep_their_places_and_silent_users():
    log = jc.read_log([np.array([3.0, 1.0]), [], *[[2.0]] * 9, np.array([])])
    assert log.ids == tuple(map(str, range(12)))
    assert log.events.users.tolist() == [0, *range(2, 11), 0]
    assert posts(jc.read_log(np.array([2.0, 1.0]))) == [("0", 1, None), ("0", 2, None)]


@pytest.mark.parametrize("text", ["1.5\n2\n", "time\n1,5\n2\n", "Arrival\n1.5\n2\n"])
def test_a_log_without_users_is_one_user(read, text):
    assert posts(read(text)) == [("0", 1.5, None), ("0", 2, None)]


def test_an_unknown_column_that_may_hold_the_users_is_warned_of(read):
    text = CSV.replace("user", "Kunde")
    with pytest.warns(ReadingWarning, match="--user COLUMN"):
        assert read(text).ids == ("0",)
    assert posts(read(text, user="kunde")) == POSTS


@pytest.mark.parametrize("header", ["", "wer,wann,was\n", "user,time,opinion\n", "A title\n\n"])
def test_columns_gives_the_roles_with_or_without_a_header(read, header):
    assert posts(read(header + BODY, columns="user, time,opinion")) == POSTS
    assert read(header + BODY, columns=["user", "time", "-"]).events.marks is None


def test_a_hashtag_is_an_id_and_not_a_comment(read):
    assert read("user,time\n#metoo,1\n# no one,2\n%s,3\n").ids == ("#metoo", "%s")


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["José", "Müller", "Françoise"]),
        ("cp1250", ["Łukasz Wałęsa", "Dvořák", "Małgorzata Żółć", "Przemysław"]),
        ("cp1251", ["Иван Петров", "Мария", "Сергей"]),
        ("gb18030", ["王伟", "李娜", "张敏", "刘洋", "陈静"]),
        ("cp932", ["佐藤さくら", "鈴木", "たかはし"]),
        ("cp949", ["김민준", "이서연", "박지훈"]),
    ],
)
def test_a_code_page_is_guessed_aloud_or_given(read, encoding, names):
    data = as_csv([["user", "time"], *zip(names, range(9), strict=False)]).encode(encoding)
    with pytest.warns(ReadingWarning, match="--encoding"):
        guessed = read(data)
    assert set(guessed.ids) == set(read(data, encoding=encoding).ids) == set(names)
    assert guessed.reading["options"] == {"encoding": encoding}


def test_one_stray_byte_does_not_garble_the_rest(read):
    with pytest.warns(ReadingWarning, match="line 3"):
        log = read("user,time\nМария,1\n".encode() + "José,2\n".encode("cp1252"))
    assert log.ids == ("José", "Мария")


def test_ids_that_look_alike_stay_apart_but_accents_are_one(read):
    with pytest.warns(ReadingWarning, match="4 ids look like another"):
        log = read("user,time\n007,1\n7,2\nBo,3\nbo,4\nZoë,5\nZoe\u0308,6\n10,7\n")
    assert log.ids == ("7", "10", "007", "Bo", "Zoë", "bo")


def test_ids_that_have_lost_digits_are_not_passed_over(read):
    with pytest.warns(ReadingWarning, match="rounded by a spreadsheet"):
        read("user,time\n1.23457E+18,1\n5,2\n")
    with pytest.raises(jc.InputError, match="as text"):
        jc.read_log(pd.DataFrame({"user": [1234567890123456789.0], "time": [1]}))


@pytest.mark.parametrize("note", ["x", '"x\ny"'])
def test_skipped_rows_are_reported_with_their_lines(read, note):
    rows = [f"u{k},{k},1,{note}" for k in range(12)]
    rows[2:6] = ["a,soon,1", ",3,1", "b,4,high", "c,5,1,x,y"]
    text = "Title\n\nuser,time,opinion,note\n" + "\n".join(rows) + "\n\nTotal,66,12\n"
    with pytest.warns(ReadingWarning) as caught:
        reading = read(text).reading
    lines = text.splitlines()
    expected = ["Title", "", "Total,66,12", "c,5,1,x,y", "a,soon,1", ",3,1", "b,4,high"]
    assert [lines[skip["lines"][0] - 1] for skip in reading["skipped"]] == expected
    assert (reading["events"], reading["opinions"], len(caught)) == (9, 8, 5)
    assert json.loads(json.dumps(reading)) == reading


def test_where_and_the_window_choose_rows(read):
    text = "user,time,Topic\na,1,x\nb,2,y\nc,3,z\nd,4,x\ne,9,x\n"
    log = read(text, where={"topic": ["x", "z"]}, start="2", end=5)
    assert posts(log) == [("c", 3, None), ("d", 4, None)]
    assert (log.clock.origin, log.events.start, log.events.horizon) == (2, 0, 3)
    assert [skip["lines"] for skip in log.reading["skipped"]] == [[3], [2], [6]]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "2,000", "3"], [1234.5, 2000, 3]),
        (["1.234,5", "2.000", "3"], [1234.5, 2000, 3]),
        (["1 234,5", "0,125", "1,250"], [1234.5, 0.125, 1.25]),
        (["1'234.5", "1.250", "2e-1"], [1234.5, 1.25, 0.2]),
        (["Positive", "neutral", "NEG"], [1, 0, -1]),
    ],
)
def test_opinions_as_people_write_them(cells, values):
    assert jc.read_log({"time": [1, 2, 3], "opinion": cells}).events.marks.tolist() == values


def test_text_is_scored_by_vader_or_by_the_users_function(read):
    text = "user,time,text\na,1,I love this!\nb,2,This is awful.\nc,3,\n"
    log = read(text)
    assert log.events.marks[0] > 0.5 > -0.3 > log.events.marks[1]
    assert log.reading["opinion_source"] == "model-labelled by VADER"
    assert posts(read(text, sentiment=len)) == [("a", 1, 12), ("b", 2, 14), ("c", 3, None)]
    assert read(text, text="-").events.marks is None


def test_without_vader_named_text_is_refused_and_guessed_text_is_warned_of(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "vaderSentiment.vaderSentiment", None)
    with pytest.warns(ReadingWarning, match="VADER"):
        assert read("time,text\n1,good\n").events.marks is None
    with pytest.raises(jc.InputError, match="extra"):
        read("time,text\n1,good\n", text="text")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("user,time\n", {}, "no rows"),
        ("# only a comment\n", {}, "no rows"),
        (BODY, {}, "no header.*--columns"),
        ("who,what\na,1\n", {}, "--time COLUMN"),
        (CSV, {"time": "wann"}, "no columns called 'wann'.*'user'"),
        (CSV, {"columns": "user,time"}, "3 columns.*2 roles"),
        (CSV, {"columns": "user,time,mood"}, "no role 'mood'"),
        (CSV, {"columns": "user,time,user"}, "twice"),
        (CSV, {"where": {"user": "x"}}, "No row.*'007'"),
        (CSV, {"start": 20}, "between 1.5 and 9.5"),
        (CSV, {"start": 5, "end": 5}, "later than"),
        (CSV, {"start": "2024-01-01"}, "Give a number"),
        (CSV, {"time_unit": "moon"}, "no time unit"),
        ("time,stance\n1,for\n2,against\n", {}, "'for' in 'stance' is not a number"),
        (CSV, {"sentiment": len}, "no text"),
        ("time,text\n1,a\n", {"sentiment": str}, "one finite number"),
        (CSV.encode("cp1252"), {"encoding": "utf-8"}, "line 5.*not valid"),
        (CSV.encode("cp1252"), {"encoding": "latin-99"}, "no encoding"),
        (CSV.replace(".", ","), {}, "lines 2, 4, 6.*quotes around"),
        (CSV.replace("NA", '"NA'), {}, "line 3.*quote"),
        ("time\topinion\n1\t1,250\n", {}, "line 2.*decimals or thousands"),
        ("user,time\na,soon\nb,later\n", {}, "lines 2, 3.*'soon'"),
        (gzip.compress(CSV.encode())[:-9], {}, "cut off"),
        (parquet()[:-9], {}, "cut off"),
        (json.dumps(RECORDS)[:-9], {}, "not valid JSON"),
        (zipped("[Content_Types].xml", "xl/workbook.xml"), {}, "as CSV"),
        (zipped("jsdectrl.json"), {}, "jsdectrl saved"),
        ("<!DOCTYPE html><html>", {}, "web page"),
        (bytes(range(256)) * 4, {}, "not a text file"),
    ],
    ids=lambda value: repr(value)[:24] if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause_and_cure(read, content, options, message):
    with pytest.raises(jc.InputError, match=message):
        read(content, **options)


def test_what_is_no_table_is_refused(tmp_path):
    for source in (tmp_path / "absent.csv", tmp_path, None, 3, {"time": 1}, [[1], ["a"]]):
        with pytest.raises(jc.InputError):
            jc.read_log(source)


def test_limits_of_size_hold_for_packed_files_too(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with pytest.raises(jc.InputError, match="limit"):
        read(gzip.compress(CSV.encode() * 100))
    monkeypatch.setattr(table, "MAX_ROWS", 3)
    with pytest.raises(jc.InputError, match="limit is 3"):
        read(CSV)


IDS = st.text(
    st.characters(categories=["L", "N", "P", "S"]) | st.sampled_from(" ,;\"'|\t"),
    min_size=1,
    max_size=8,
)
LOGS = st.lists(
    st.tuples(
        IDS.map(lambda id: unicodedata.normalize("NFC", id.strip())).filter(
            lambda id: id and id[0] not in "#%`"
        ),
        st.integers(1_600_000_000, 1_600_000_020),
        st.none() | st.floats(-1e3, 1e3).map(lambda mark: round(mark, 2) + 0.0),
    ),
    min_size=1,
    max_size=12,
)
TIMES = [
    str,
    lambda t: str(1000 * t),
    lambda t: datetime.fromtimestamp(t, UTC).isoformat(),
    lambda t: datetime.fromtimestamp(t, UTC).strftime("%d %b %Y, %I:%M:%S %p"),
]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    LOGS,
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(TIMES),
    st.permutations(range(3)),
    st.randoms(),
)
@pytest.mark.long
def test_any_log_survives_writing_in_any_order_and_dialect(
    tmp_path_factory, written, separator, encoding, end, time, order, random
):
    rows = [[user, time(t), "" if mark is None else str(mark)] for user, t, mark in written]
    for row in rows:
        row[2] = row[2].replace(".", ",") if separator == ";" else row[2]
    random.shuffle(rows)
    text = as_csv([[row[k] for k in order] for row in (HEADER, *rows)], separator, end)
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(text.encode(encoding))
    log = read_quietly(path)
    found = [(user, round(t, 4), mark) for user, t, mark in posts(log)]
    assert sorted(found, key=str) == sorted(
        ((user, float(t), mark) for user, t, mark in written), key=str
    )
    frame = read_quietly(pl.DataFrame(written, schema=HEADER, orient="row"))
    assert (log.ids, log.clock, posts(log)) == (frame.ids, frame.clock, posts(frame))


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(FORMS)), st.data())
@pytest.mark.long
def test_a_mangled_file_is_read_or_refused_but_never_crashes(tmp_path_factory, form, data):
    content = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    start = data.draw(st.integers(0, len(content)))
    end = data.draw(st.integers(start, start + 3) | st.integers(start, len(content)))
    filling = data.draw(
        st.binary(max_size=3) | st.text(',;"\n\t #{}[]:-e', max_size=4).map(str.encode)
    )
    path = tmp_path_factory.getbasetemp() / "mangled"
    path.write_bytes(content[:start] + filling + content[end:])
    try:
        log = read_quietly(path)
    except jc.InputError as error:
        assert "mangled" in str(error)
    else:
        assert 0 < len(log) == log.reading["events"] <= log.reading["rows"]
