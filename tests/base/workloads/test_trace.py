import subprocess
import sys

import pytest

from infida_base.errors import InputError
from infida_base.workloads.trace_file import read_trace

CLEAN = "time,task,entry,count\n0,no,010,1200\n1.5,3.10,010,7\n"
ROWS = [(0, "no", "010", 1200), (1.5, "3.10", "010", 7)]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", longest=1e9):
        (tmp_path / "traffic.csv").write_bytes(text.encode(encoding))
        trace = read_trace(tmp_path / "traffic.csv", ["no", "3.10"], ["010"], longest, "too long")
        return trace.rows(100)[0]

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n,,,\r\n\r\n"),
        CLEAN.replace(",", ";").replace("1.5", "1,5"),
        CLEAN.replace(",", "\t"),
        "sep=,\nTraffic in May\n" + CLEAN.replace(",", " , "),
        CLEAN.replace("time,task,entry,count", '"Time","TASK","Entry node","Count"'),
        "count,note,entry,task,time\n7,late,010,3.10,1.5\n1200.0,,010,no,0",
    ],
)
def test_ordinary_spellings_read_alike(read, text, encoding):
    assert read(text, encoding) == ROWS


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3.10", "3.1", "line 3: unknown task '3.1'; did you mean '3.10'?"),
        (",010,7", ",10,7", "line 3: unknown node '10'"),
        ("1200", "-1", "line 2: count '-1' should be a plain number"),
        ("1200", "1.200", "line 2: count '1.200' should be a whole number"),
        ("1200", "1,200", "line 2: 5 values, but the header names 4"),
        ("1.5", "inf", "line 3: time 'inf' should be a plain number of seconds"),
        (",7", "", "line 3: count is missing"),
        ("count", "cuont", "line 1: the header has no column 'count'"),
    ],
)
def test_a_fault_is_named_with_its_line(read, old, new, message):
    with pytest.raises(InputError) as raised:
        read(CLEAN.replace(old, new))
    assert message in str(raised.value)


def log(*times):
    return "Timestamp;task;entry\n" + "".join(f"{time};no;010\n" for time in times)


@pytest.mark.parametrize(
    ("first", "second", "understood"),
    [
        ("1766311200", "1766311290.5", "Unix seconds"),
        ("1766311200000", "1766311290500", "Unix milliseconds"),
        ("1766311200,25", "1766311290,75", "Unix seconds"),
        ("2026-12-21T10:00:00Z", "2026-12-21T11:01:30.5+01:00", "ISO dates with zones"),
        ("2026-12-21 10:00:00 UTC", "2026-12-21 10:01:30,500 +0000", "ISO dates with zones"),
        ("2026-12-21 9:59:00", "2026-12-21T10:00:30.500", "ISO dates without zones"),
        ("31.12.2026 23:59", "01.01.2027 00:00:30,5", "dates, day first"),
        ("12/21/2026 11:59 AM", "12/21/26 12:00:30.5 PM", "dates, month first"),
    ],
)
def test_a_request_log_counts_from_its_earliest_row(read, capsys, first, second, understood):
    assert read(log(first, second, first)) == [(0, "no", "010", 2), (90.5, "no", "010", 1)]
    said = capsys.readouterr().err
    assert (
        f"3 requests in 3 rows (no count column, so one a row), over 90.5 s; times are {understood}"
        in said
    )


def test_plain_seconds_keep_their_meaning_and_newest_first_is_the_same(read):
    assert [row.time for row in read(log(300, 120))] == [120, 300]
    assert [row.time for row in read(log(1766311290, 1766311200))] == [0, 90]


@pytest.mark.parametrize("rows", [1, 20_000])
def test_an_open_quote_never_swallows_rows(read, rows):
    head = "time,task,entry,agent\n1,no,010,curl\n"
    with pytest.raises(InputError, match='line 3: a " is not closed'):
        read(head + '2,no,010,"Mozilla\n' + "3,no,010,curl\n" * rows + '4,no,010,"Mozilla\n')
    assert len(read(head + '2,no,010,"a note,\nin two, lines"\n3,no,010,say "hi\n')) == 3


def test_other_columns_may_have_any_name_and_encoding(read, capsys):
    text = "time,timestamp,task,entry,country\n5,yesterday,no,010,Österreich\n"
    assert read(text, "cp1252") == [(5, "no", "010", 1)]
    assert "rename it if 'timestamp' is meant" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ((1766311200, 1766311200000), "line 3: time '1766311200000' should be Unix seconds"),
        (("2026-12-21T10:00Z", "2026-12-21T10:01"), "line 3: .* should be ISO dates with zones"),
        (("1,76631E+12",), "line 2: .* has lost digits in a spreadsheet"),
        (("03/04/2026 10:00",), "line 2: .* may have the day or the month first"),
        (("2026-12-21", "1970-01-01", "x"), "line 3: .* spans 20,808.0 days, too long"),
        (("noon",), "line 2: time 'noon' should be .* a Unix time, or a date"),
    ],
)
def test_a_doubtful_time_is_refused(read, times, message):
    with pytest.raises(InputError, match=message):
        read(log(*times))


COUNTING = """
import pathlib, re, sys
from infida_base.workloads.trace_file import read_trace
counts = read_trace(pathlib.Path(sys.argv[1]), ["a"], ["b"]).counts(60, 30)
peak_kb = re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]
print(counts.sum(), counts[0, 0], peak_kb)
"""


@pytest.mark.slow
@pytest.mark.untimed
def test_memory_does_not_grow_with_the_rows(tmp_path):
    peaks = []
    for rows in (900_000, 1_800_000):
        with (path := tmp_path / "log.csv").open("w") as file:
            file.write("timestamp,task,entry\n")
            file.writelines(f"{1766311200_000 + n},a,b\n" for n in range(rows))
        printed = subprocess.check_output([sys.executable, "-c", COUNTING, path], text=True)
        total, first, peak_kb = map(int, printed.split())
        assert (total, first) == (rows, 60_000)
        peaks.append(peak_kb)
    # Even the packed form of the added rows would take 18,000 kB.
    assert peaks[1] < peaks[0] + 9000
