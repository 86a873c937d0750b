"""Times, clocks and durations."""

from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jsdectrl as jc
from jsdectrl.errors import ReadingWarning
from jsdectrl.io.durations import parse_duration
from jsdectrl.io.reading.columns.times import parse_time
from jsdectrl.model.log import Clock

pytestmark = pytest.mark.filterwarnings("error::jsdectrl.errors.ReadingWarning")

MOMENT = datetime(2024, 3, 25, 14, 5, tzinfo=UTC)
DAYS = Clock("day", MOMENT.timestamp(), 86400.0, 86400.0, dated=True)


def unix(cells, **options):
    log = jc.read_log({"date": cells}, **options)
    assert log.clock.dated
    return (log.clock.origin + log.clock.scale * log.events.times).tolist()


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-25T14:05:00Z",
        "2024-03-25 14:05",
        "2024-03-25t14:05:00.000000000",
        "2024-03-25 14:05:00,000 UTC",
        "2024-03-25T19:35:00+05:30",
        "2024-03-25 10:05:00 -0400",
        "2024-03-25 15:05:00+01",
        "2024-03-25T15:05:00+01:00[Europe/Paris]",
        "2024/3/25 14:05:00",
        "20240325T140500Z",
        "20240325140500",
        "25.03.2024 14:05",
        "25. 3. 2024 14:05",
        "25/03/2024, 15:05 CET",
        "3/25/2024 2:05 PM",
        "3/25/24 2:05:00 p.m.",
        "3/26/2024 12:05 AM +10:00",
        "25-Mar-24 14:05",
        "March 25th, 2024 at 7:05am PDT",
        "14:05 25 March 2024",
        "Mon Mar 25 14:05:00 +0000 2024",
        "Mon, 25 Mar 2024 14:05:00 GMT",
        "Mon Mar 25 2024 15:05:00 GMT+0100 (Central European Standard Time)",
        "[25/Mar/2024:07:05:00 -0700]",
        "2024年3月25日 14:05",
        "1711375500",
        "1711375500000",
        "1.7113755e15",
        1711375500 * 10**9,
        "45376.5868055556",
        MOMENT,
        pd.Timestamp(MOMENT).tz_convert("Asia/Tokyo"),
    ],
)
def test_every_spelling_of_a_moment_is_that_moment(cell):
    assert unix([cell]) == [MOMENT.timestamp()]


def test_typed_dates_of_frames():
    tokyo = pd.Series([MOMENT]).dt.tz_convert("Asia/Tokyo")
    naive = np.array(["2024-03-25T14:05"], "datetime64[m]")
    for cells in (tokyo, naive, pl.Series([MOMENT]).dt.convert_time_zone("Asia/Tokyo")):
        assert unix(cells) == [MOMENT.timestamp()]
    assert unix(pl.Series([date(1970, 1, 3)])) == [2 * 86400]
    indexed = pd.DataFrame({"user": ["a"]}, index=pd.DatetimeIndex(tokyo))
    assert jc.read_log(indexed).clock == DAYS
    assert jc.read_log({"time": pd.to_timedelta(["1s", "1min"])}).events.horizon == 59


@pytest.mark.parametrize(
    "text",
    [
        "user,date,time\na,2024-03-25,14:05\n",
        "Time;Date;User\n2:05 PM;25.03.2024;a\n",
        "user time\na 2024-03-25 14:05:00\n",
        "Created At\n2024-03-25 14:05:00\n",
        "2024-03-25 14:05:00\n",
        'user,Erstellt\na,"Mar 25, 2024 14:05"\n',
    ],
)
def test_dates_in_any_layout(tmp_path, text):
    (tmp_path / "log").write_text(text)
    assert jc.read_log(tmp_path / "log").clock == DAYS


def test_an_ambiguous_order_is_refused_until_the_log_or_an_option_settles_it():
    february, january = 86400.0 * 19754, 86400.0 * 19724
    with pytest.raises(jc.InputError, match=r"'01/02/2024'.*two ways.*--date-order dmy"):
        unix(["01/02/2024"])
    assert unix(["01/02/2024"], date_order="dmy") == [february]
    assert unix(["01/02/2024"], date_order="mdy") == [january]
    assert unix(["24-02-01 00:00:00"], date_order="ymd") == [february]
    assert unix(["01.02.2024"]) == [february]
    assert unix(["01/02/2024"] * 500 + ["13/02/2024"])[0] == february
    assert unix(["01/02/2024", "01/13/2024"])[0] == january
    with pytest.raises(jc.InputError, match="another order"):
        unix(["13/01/2024", "14/01/2024", "01/15/2024"])


@pytest.mark.parametrize(
    "cell", ["2024-02-30", "2024-03-25 14:05 XYZ", "2024-03-25 25:61", "14:05"]
)
def test_what_is_no_moment_is_refused(cell):
    with pytest.raises(jc.InputError, match="time"):
        unix([cell])


def test_doubtful_times_are_warned_of():
    with pytest.warns(ReadingWarning, match="without a time zone"):
        unix(["2024-03-25T14:05:00Z", "2024-03-25T14:06:00"])
    with pytest.warns(ReadingWarning, match="seconds and milliseconds"):
        assert unix([1711375500, 1711375500000]) == [MOMENT.timestamp()] * 2
    with pytest.warns(ReadingWarning, match="line 1: skipped"):
        assert unix([0, 1711375500, 1711375500]) == [MOMENT.timestamp()] * 2
    with pytest.warns(ReadingWarning, match="line 41 lies far"):
        jc.read_log({"time": [*range(40), 1e6]})


def test_unix_times_a_millisecond_apart_stay_apart_in_any_unit():
    times = {"time": [1_700_000_000_000, 1_700_000_000_001, 1_700_003_600_000]}
    hours = jc.read_log(times, time_unit="h")
    np.testing.assert_allclose(hours.events.times, [0, 1 / 3.6e6, 1], rtol=1e-3)
    assert hours.clock == Clock("hour", 1.7e9, 3600, 3600, dated=True)
    assert jc.read_log(times, time_unit="unit").events.times.tolist() == [0, 1, 3.6e6]


@pytest.mark.parametrize(
    ("header", "given", "unit", "seconds"),
    [
        ("time", None, "unit", None),
        ("hours", None, "hour", 3600),
        ("Time (ms)", None, "millisecond", 1e-3),
        ("time", "min", "minute", 60),
    ],
)
def test_plain_numbers_keep_their_scale(header, given, unit, seconds):
    log = jc.read_log({header: [1000, 1003]}, time_unit=given)
    assert (log.clock, log.events.horizon) == (Clock(unit, 1000, 1, seconds), 3)


def test_a_later_log_is_read_on_the_earlier_clock_and_may_be_empty(tmp_path):
    first = jc.read_log({"user": ["a", "b"], "time": ["30/01/2024", "31/01/2024"]})
    alike = {"clock": first.clock, **first.reading["options"]}
    later = jc.read_log({"user": ["b"], "time": ["01/02/2024"]}, **alike)
    assert (later.events.times.tolist(), later.events.horizon) == ([2], 2)
    assert parse_time("2024-02-01T12:00Z", first.clock) == 2.5
    assert first.clock.label(2.5) == "2024-02-01T12:00:00Z"
    for text in ("user,time,opinion,to\n", "[]"):
        (tmp_path / "none").write_text(text)
        assert len(jc.read_log(tmp_path / "none", **alike)) == 0
    with pytest.raises(jc.InputError, match=r"plain numbers.*dates"):
        jc.read_log({"time": [5]}, **alike)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.lists(
        st.tuples(st.datetimes(datetime(1900, 1, 1), datetime(2100, 1, 1)), st.integers(-48, 52)),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from(
        ["%Y-%m-%dT%H:%M:%S.%f%z", "%d/%m/%Y %I:%M:%S.%f %p %z", "%a %b %d %H:%M:%S.%f %z %Y"]
    ),
)
def test_dates_agree_with_pythons(moments, pattern):
    moments = [m.replace(tzinfo=timezone(timedelta(minutes=15 * k))) for m, k in moments]
    found = unix([moment.strftime(pattern) for moment in moments], date_order="dmy")
    np.testing.assert_allclose(found, sorted(m.timestamp() for m in moments), rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("text", "days"),
    [("30d", 30), ("2 Weeks", 14), ("1h30m", 1 / 16), ("1.5", 1.5), ("1e1d", 10), (2, 2)],
)
def test_durations(text, days):
    assert parse_duration(text, DAYS) == pytest.approx(days)


@pytest.mark.parametrize("text", ["", "d", "-3d", "0", "0d", "nan", "inf", "1M", "3 moons", "1d2"])
def test_bad_durations_are_refused(text):
    with pytest.raises(jc.InputError, match="duration"):
        parse_duration(text, DAYS)


def test_a_duration_with_a_unit_needs_a_clock_with_one():
    with pytest.raises(jc.InputError, match="--time-unit"):
        parse_duration("30d", Clock())
