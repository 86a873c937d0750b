"""Archives, folders, workbooks and XML; large files in parts; and the limits on all of them."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import tracemalloc
import zipfile
from datetime import datetime

import polars as pl
import pytest
import xlsxwriter

import jsdectrl as jc
from jsdectrl.io.reading import selection
from jsdectrl.io.reading.containers import files, streams
from jsdectrl.io.reading.containers.streams import zstd
from jsdectrl.io.reading.formats import json_lines, parquet
from tests.reading.helpers import addressees, authors, lines, read, skipped, times, warned, write

DAYS = {"1.csv": "user,time\na,1\nb,2\n", "2.csv": "Time;User;opinion\n3;c;0,5\n"}


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


def tarred(members, links=()):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        for name, content in members.items():
            data, entry = (
                content.encode() if isinstance(content, str) else content,
                tarfile.TarInfo(name),
            )
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
        for target in links:
            entry = tarfile.TarInfo("link.csv")
            entry.type, entry.linkname = tarfile.SYMTYPE, str(target)
            archive.addfile(entry)
    return packed.getvalue()


def workbook(**sheets):
    packed = io.BytesIO()
    with xlsxwriter.Workbook(packed, {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for place, row in rows.items():
                sheet.write_row(place, row)
    return packed.getvalue()


def long_window(data):
    packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 31})
    return packer.compress(data) + packer.flush()


@pytest.mark.parametrize(
    "members",
    [
        DAYS | {"README.md": "# Days", ".DS_Store": b"\0\1\0", "3.csv": "user,time\n"},
        {f"2024/{name}.gz": gzip.compress(text.encode()) for name, text in DAYS.items()},
        {"log": zipped(DAYS)},
        {"log": lzma.compress(tarred(DAYS))},
        {
            "log": long_window(
                tarred({name: bz2.compress(text.encode()) for name, text in DAYS.items()})
            )
        },
        {"log": tarred({"inner.zip": zipped(DAYS)})},
        {
            "log": b"\x50\x2a\x4d\x18\0\0\0\0"
            + long_window(b"user,time\na,1\n")
            + long_window(b"b,2\nc,3\n")
        },
        {"1.csv": DAYS["1.csv"], "2.jsonl": lines([{"user": "c", "time": 3}])},
        {
            "log": workbook(
                one={"A1": ["user", "time"], "A2": ["a", 1]},
                two={"A1": ["user", "time"], "A2": ["b", 2], "A3": ["c", 3]},
                empty={},
            )
        },
        {
            "log": "<log><about>x</about><posts>"
            + "".join(f"<post time='{t}'><user>{u}</user></post>" for t, u in enumerate("abc", 1))
            + "</posts></log>"
        },
    ],
)
def test_every_container_gives_the_same_posts(tmp_path, members):
    log = read(write(tmp_path, members))
    assert (authors(log), times(log), warned(log)) == (["a", "b", "c"], [1, 2, 3], "")


def test_patterns_and_lists_name_files_once_each(tmp_path):
    write(tmp_path, DAYS | {"[x].csv": DAYS["1.csv"]})
    for source in (tmp_path / "?.csv", [tmp_path / "1.csv", str(tmp_path / "[12].csv")]):
        assert authors(read(source)) == ["a", "b", "c"]
    assert len(read(tmp_path / "[x].csv")) == 2
    assert read(tmp_path / "?.csv", user="file").ids == ("1.csv", "2.csv")
    with pytest.raises(jc.InputError, match="no file that matches"):
        read(tmp_path / "*.tsv")


def test_files_of_another_kind_are_left_out_aloud_or_refused(tmp_path):
    log = read(write(tmp_path / "a", DAYS | {"follows.csv": "source,target\na,b\n"}))
    assert len(log) == 3 and "follows.csv" in warned(log)
    accounts = {"users.csv": "user,created_at,bio\na,2020-01-01,hi\n"}
    with pytest.raises(jc.InputError, match="different kinds"):
        read(write(tmp_path / "b", DAYS | accounts))
    for where in ({"file": "?.csv"}, {"file!=": "users.csv"}):
        log = read(tmp_path / "b", where=where)
        assert (len(log), log.reading["options"]) == (3, {})
    with pytest.raises(jc.InputError, match=r"3\.csv, line 2.*quote"):
        read(write(tmp_path / "c", DAYS | {"3.csv": 'user,time\n"a,4\n'}))


def test_a_bad_row_is_placed_in_its_file(tmp_path):
    assert "3.csv, line 3" in warned(
        read(write(tmp_path, DAYS | {"3.csv": "user,time\na,4\nb,soon\n"}))
    )


def test_a_sheet_may_have_a_title_dates_and_ids_that_have_lost_digits(tmp_path):
    rows = {"B2": ["Posts, by day"], "B4": ["User", "Date", "Text"]}
    rows |= {
        "B5": ["007", datetime(2024, 3, 9, 12, 30), 'a "b"\nc'],
        "B6": [12, datetime(2024, 3, 10)],
    }
    log = read(write(tmp_path, {"log": workbook(posts=rows, notes={"A1": ["Made by hand"]})}))
    assert (authors(log), times(log)) == (["007", "12"], [1709987400, 1710028800])
    rows["B6"][0] = 1234567890123456789
    assert "rounded by a spreadsheet" in warned(
        read(write(tmp_path, {"log": workbook(posts=rows)}))
    )


def test_an_archives_paths_and_links_lead_nowhere(tmp_path, monkeypatch):
    write(tmp_path, {"private.csv": "user,time\nsecret,9\n"})
    members = {"../up.csv": DAYS["1.csv"], f"{tmp_path}/absolute.csv": DAYS["2.csv"]}
    folder = write(
        tmp_path / "in", {"t": tarred(members, [tmp_path / "private.csv"]), "z": zipped(members)}
    )
    monkeypatch.chdir(folder)
    before = set(tmp_path.rglob("*"))
    assert authors(read("t")) == authors(read("z")) == ["a", "b", "c"]
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    "pack",
    [
        lambda data: gzip.compress(data) * 1000,
        lambda data: zstd.compress(data) * 1000,
        lambda data: zipped({f"{k}.csv": data for k in range(3)}),
        lambda data: gzip.compress(tarred({"skipped.png": data, "log.csv": DAYS["1.csv"]})),
        lambda data: zipped({"[Content_Types].xml": "", "xl/worksheets/sheet1.xml": data}),
    ],
)
def test_a_file_that_unpacks_without_end_is_refused_in_little_memory(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(streams, "FREE_BYTES", 2**20)
    write(tmp_path, {"log": pack(b"a,1\n" * 2**21)})
    tracemalloc.start()
    try:
        with pytest.raises(jc.InputError, match="limit of 250 times"):
            read(tmp_path / "log")
        assert tracemalloc.get_traced_memory()[1] < 40 * 2**20
    finally:
        tracemalloc.stop()


LAUGHS = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(9))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            f'<?xml version="1.0"?><!DOCTYPE a [<!ENTITY e0 "ha">{LAUGHS}]><a b="&e9;"/>',
            "entities",
        ),
        (
            '<!DOCTYPE a [<!ENTITY e SYSTEM "private.csv">]><a><row>&e;</row></a>'.encode("utf-16"),
            "entities",
        ),
        ('<!DOCTYPE a SYSTEM "rows.dtd"><a><row time="1"/></a>', "DTD"),
        ("<a>" * 1000, "deeper than the limit"),
        ('<a><row time="1"/><row time="2"', "not valid XML"),
        (workbook(far={"A1": ["time"], "XFD1048576": [1]}), "limit of 50,000,000 cells"),
        (
            gzip.compress(gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"1"))))),
            "times over",
        ),
        (gzip.compress(tarred(DAYS))[:-9], "cut off"),
        (long_window(DAYS["1.csv"].encode())[:-3], "cut off"),
        (zipped(DAYS).replace(b"PK\1\2\x14\3\x14\0\0", b"PK\1\2\x14\3\x14\0\1"), "password"),
        (b"7z\xbc\xaf\x27\x1c", "7z"),
        (b"\x80\x04\x95", "pickle"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "git lfs pull"),
        ("% sym unweighted\n1 2\n", "--network"),
        ("[[1, 2], [3, 4]]", "without named fields"),
        ('{"did": "d", "time_us": 1, "kind": "account"}', "only notices"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_real_cause(tmp_path, content, message):
    with pytest.raises(jc.InputError, match=message):
        read(write(tmp_path, {"log": content}) / "log")


COMMENTS = [
    {
        "author": f"u{k % 7}",
        "created_utc": 1_700_000_000 + k,
        "id": f"c{k}",
        "parent_id": f"t1_c{k - 3}",
    }
    | {
        "subreddit": ["news", "demo", "demos"][k % 3],
        "body": f'Zoë, "{k}"\ndemo'[: 9 + k % 9],
        "gilded": k,
    }
    for k in range(300)
]


def large_file(form):
    frame, packed = pl.DataFrame(COMMENTS), io.BytesIO()
    if form == "xml":
        rows = ("".join(f"<{key}>{cell}</{key}>" for key, cell in row.items()) for row in COMMENTS)
        return "<a>\n" + "".join(f"<row>{row}</row>\n" for row in rows) + "</a>"
    if form == "parquet":
        frame.write_parquet(packed)
        return packed.getvalue()
    broken = lines(COMMENTS[:200]) + '{"subreddit": "demo", \n\n' + lines(COMMENTS[200:])
    return {
        "csv": frame.write_csv(),
        "lines": lines(COMMENTS),
        "broken lines": broken,
        "array": json.dumps(COMMENTS, indent=0),
    }[form]


@pytest.mark.parametrize("where", [None, {"subreddit": "demo"}, {"subreddit!=": ["news", "demos"]}])
@pytest.mark.parametrize("form", ["csv", "lines", "broken lines", "array", "xml", "parquet"])
def test_a_file_read_in_parts_gives_what_it_gives_whole(tmp_path, monkeypatch, form, where):
    def outcome():
        log = read(tmp_path / "log", where=where, sentiment=len)
        counts = {reason: n for reason, n in skipped(log).items() if reason.startswith("subreddit")}
        facts = [log.reading[key] for key in ("rows", "known_source", "columns")]
        return authors(log), times(log), addressees(log), log.events.marks.tolist(), counts, facts

    write(tmp_path, {"log": large_file(form)})
    whole = outcome()
    monkeypatch.setattr(files, "BLOCK", 3000)
    monkeypatch.setattr(selection, "SMALL", 10)
    monkeypatch.setattr(json_lines, "_SAMPLE", 5)
    monkeypatch.setattr(parquet, "_BATCH", 70)
    assert outcome() == whole and len(whole[0]) == (100 if where else 300)
    with pytest.raises(jc.InputError, match=r"No row.*'demo'"):
        read(tmp_path / "log", where={"subreddit": "absent"})


def test_the_limit_of_size_is_on_what_is_kept(tmp_path, monkeypatch):
    write(tmp_path, {"log": long_window(lines(COMMENTS).encode())})
    monkeypatch.setattr(files, "BLOCK", 3000)
    monkeypatch.setattr(files, "MAX_BYTES", 8000)
    monkeypatch.setattr(selection, "SMALL", 10)
    assert len(read(tmp_path / "log", where={"author": "u1"}, text="-")) == 43
    with pytest.raises(jc.InputError, match=r"limit.*--where"):
        read(tmp_path / "log")
