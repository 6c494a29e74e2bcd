import pytest

from infida_base.errors import InputError
from infida_base.workloads.trace import read_trace

CLEAN = "time,task,entry,count\n0,no,010,1200\n1.5,3.10,010,7\n"
ROWS = [(0, "no", "010", 1200), (1.5, "3.10", "010", 7)]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "traffic.csv").write_bytes(text.encode(encoding))
        return read_trace(tmp_path / "traffic.csv", ["no", "3.10"], ["010"])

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
