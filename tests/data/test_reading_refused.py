"""Files that are refused, and what the message says."""

import openpyxl
import pytest

from ccdm_runner.data.reading import read_observations
from ccdm_runner.data.sheets.cells import MAX_BYTES, MAX_COLUMNS, MAX_ROWS
from ccdm_runner.errors import InputError


def refusal(path, **options):
    with pytest.raises(InputError) as error:
        read_observations(path, **options)
    message = str(error.value)
    assert message.startswith(str(path))
    assert message.count("\n") < 3
    return message


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("", {}, "no rows"),
        ("t,y\n", {}, "no rows"),
        ("t,y\n1,2\n2,abc\n3,4\n", {}, "line 3, column 2 (y): 'abc' is not a number"),
        ("t,y\n1,1_000\n2,3\n", {}, "line 2, column 2 (y)"),
        ("t,y\n1,-Inf\n", {}, "infinite"),
        ("t,y\n1,1e999\n", {}, "infinite"),
        ("t,y\n1,2\n2,3\n1.0,4\n", {}, "line 4, column 1 (t): the time '1.0' is repeated from line 2"),
        ("t,y\n1,2\n,3\n", {}, "line 3, column 1 (t): the time is missing"),
        ("t,a,b\n1,2,3\n2,3", {}, "line 3, column 3"),
        ("t,y\n1,2,5\n2,3,5\n", {}, "line 2, column 3"),
        ("t,y,\n1,2,\n2,1,234\n", {}, "has no name"),
        ('t,y\n1,2\n2,"3\n3,4\n', {}, "line 3: a quote"),
        ("t,y,y\n1,2,3\n", {}, "used twice"),
        ("t,y,site\n1,2,Aswan\n", {}, "columns=[y]"),
        ("year\n1871\n", {}, "time=none"),
        ("y\n1\n\n2\n", {}, "line 3: this blank line may be a missing value"),
        ("y\n-\n1\n", {}, "line 2: '-' may be a unit"),
        ("y\n1,5\n2,5\n", {}, "decimal=,"),
        ("0\n0.5\n", {}, "pandas' header"),
        ("T,P\n280,1\n270,2\n", {}, "time=T or time=none"),
        (",y\n0,5\n2,6\n", {}, "time=1 or time=none"),
        ("day,step,y\n1,2,3\n", {}, "time=day"),
        ("t;y\n1;1.234\n", {}, "decimal=, to read 1234"),
        ('t,y\n1,"1,234"\n', {}, "decimal=. to read 1234"),
        ("t\ty\n1\t1.234\n2\t5,5\n", {}, "line 2, column 2 (y): '1.234' is ambiguous"),
        ("t;y\n1;1,5\n2;2.5\n", {}, "line 3, column 2 (y)"),
        ("date,y\n01/01/2024,1\n01/02/2024,2\n", {}, "line 3, column 1 (date): day and month are ambiguous"),
        ("date,y\n01/02/2024,1\n", {}, "dates=dmy"),
        ("date,y\n13/01/2024,1\n01/14/2024,2\n", {}, "line 3"),
        ("date,y\n24-01-31,1\n", {}, "dates=%y-%m-%d"),
        ("date,y\n20240131,1\n20240230,2\n", {}, "line 3"),
        ("date,y\n2024-01-01T00:00Z,1\n2024-01-02T00:00,2\n", {}, "time zone"),
        ("time,y\n12:30,1\n", {}, "dates=%H:%M)"),
        ("t,flow\n1,2\n", {"columns": "flwo"}, "Did you mean flow?"),
        ("t,y\n1,2\n", {"time": "t", "columns": "t"}, "both"),
        ("t,y\n1,2\n", {"dates": "soon"}, "dates=soon"),
        ("t,y\n1,2\n", {"decimal": ";"}, "decimal=;"),
        ("t,y\n1,2\n", {"encoding": "nope"}, "encoding=nope"),
        ("t,y\n1,2\n", {"sheet": 1}, "sheet=1"),
        (b"t,y\n1,\xff\n", {"encoding": "utf-8"}, "line 2"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, ".xls"),
        (b"PK\x03\x04broken", {}, "not a readable .xlsx"),
        (bytes(range(256)), {}, "binary"),
    ],
)
def test_the_message_names_the_cause(tmp_path, content, options, expected):
    path = tmp_path / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    assert expected in refusal(path, **options)


@pytest.mark.parametrize(
    ("header", "good", "bad_rows"),
    [
        ("t,y\n", "1,2\n2,3\n", ["x,5", "5,x", "err,err", "5x,6x", "5", "oops", "#####,5", "gauge was off,NA", "5;6"]),
        ("a,b\n", "1,2\n2,3\n", ["x,5", "5,x", "err,err", "5", "oops", "#REF!,#REF!"]),
        ("a b\n", "1 2\n2 3\n", ["x 5", "5 x", "err err", "5", "oops"]),
        ("date,y\n", "2024-01-01,2\n2024-01-02,3\n", ["2024-01-0", "2024-13-01,5", "yesterday,5"]),
        ("y\n", "1\n2\n", ["oops", "about 5", "5x", "<0.1x", "#DIV/0!", "n/d"]),
        ("", "1,2.5\n2,3.5\n", ["x,5", "5,x", "5x,6x", "5"]),
        ("", "1\n2\n", ["5x", "1.2.3", "#VALUE!"]),
    ],
)
def test_a_bad_first_or_last_row_is_not_taken_for_a_title_or_a_note(tmp_path, header, good, bad_rows):
    path = tmp_path / "data.csv"
    for bad in bad_rows:
        for content in (f"{header}{bad}\n{good}", f"{header}{good}{bad}\n"):
            path.write_text(content)
            assert ", line " in refusal(path), content


def test_paths(tmp_path):
    assert "no such file" in refusal(tmp_path / "absent.csv")
    assert "folder" in refusal(tmp_path)


def test_limits(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("1\n" * (MAX_ROWS + 1))
    assert "1,000,000 lines" in refusal(path)
    path.write_text("1," * (MAX_COLUMNS + 1))
    assert "10,000 columns" in refusal(path)
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    assert "100,000,000 bytes" in refusal(path)


def test_workbooks(tmp_path):
    path = tmp_path / "data.xlsx"
    book = openpyxl.Workbook()
    for row in (["t", "y"], [1, 2], [2, "=B2*2"]):
        book.active.append(row)
    book.save(path)
    assert "sheet Sheet, line 3, column 2 (y): the formula" in refusal(path)
    assert "Did you mean Sheet?" in refusal(path, sheet="shet")
    path.write_bytes(path.read_bytes()[:-100])
    assert "not a readable .xlsx" in refusal(path)
