from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ccdm_runner import InputError, read_observations

CLEAN = "date,a,b\n2024-01-12,1.5,2\n2024-01-13,,-3.25\n2024-01-20,4,5\n"
EXPECTED = pd.DataFrame(
    {"a": [1.5, np.nan, 4], "b": [2, -3.25, 5]}, [datetime(2024, 1, day) for day in (12, 13, 20)]
)
FORMS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": ("Débit à Assouan\n" + CLEAN).encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "spaces": CLEAN.replace(",,", ",NaN,").replace(",", "  ").encode(),
    "old line ends": CLEAN.replace("\n", "\r").encode(),
    "title and notes": ("# gauge 7\nFlow, daily\n\n" + CLEAN + ",,\nSource: the gauge, 2024\n").encode(),
    "R": b'"","date","a","b"\n"1",2024-01-12,1.5,2\n"2",2024-01-13,NA,-3.25\n"3",2024-01-20,4,5\n',
    "compact, unordered": b" Date ,a,b\n20240120,4,5\n20240112,1.5,2\n\n20240113,,-3.25\n",
    "day first": b"date,a,b\n12.01.2024,1.5,2\n13.01.2024,,-3.25\n20.01.2024,4,5\n",
    "month first": b"date,a,b\n1/12/2024,1.5,2\n1/13/2024,,-3.25\n1/20/2024,4,5\n",
    "MATLAB": b"date,a,b\n12-Jan-2024,1.5,2\n13-Jan-2024,NaN,-3.25\n20-Jan-2024,4,5\n",
}


def assert_expected(frame):
    assert list(frame.columns) == ["a", "b"]
    assert list(frame.index) == list(EXPECTED.index)
    np.testing.assert_array_equal(frame, EXPECTED)


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_read_alike(form):
    Path("f.csv").write_bytes(FORMS[form])
    assert_expected(read_observations("f.csv"))


def test_a_workbook_reads_alike():
    EXPECTED.to_excel("f.xlsx", index_label="date")
    assert_expected(read_observations("f.xlsx"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,a\n01/02/2024,1\n01/03/2024,2\n", "line 2, column 1.*ambiguous"),
        ("t,a\n1,2\n2,x7\n3,4\n", "line 3, column 2.*not a number"),
        ("t,a\n1,2\n2,oops\n", "line 3, column 2.*not a number"),
        ("t,a\n1,2\n1,3\n", "line 3, column 1.*repeated from line 2"),
        ("t,a,b\n1,2,3\n2,3,4\n3,4\n", "line 4, column 3"),
        ("t,a\n", "no rows"),
    ],
)
def test_bad_files_are_located(text, message):
    Path("f.csv").write_text(text)
    with pytest.raises(InputError, match=f"f.csv.*{message}"):
        read_observations("f.csv")
