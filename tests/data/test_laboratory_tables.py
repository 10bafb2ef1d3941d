"""Tables as laboratories and instruments write them."""

import bz2
import datetime
import gzip
import io
import lzma
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ccdm_runner import InputError, read_observations
from ccdm_runner.data.options import ReadOptions
from ccdm_runner.data.reading import read_series
from ccdm_runner.data.sheets import unpacking

NAN = "nan"
NITRATE = "t,remark,nitrate\n1,,1.3\n2,<,0.5\n3,>,9\n"
MODEL = """
from ccdm_runner.noise import Normal
initial = lambda n, rng: rng.normal(1, 2, (n, 1))
step = lambda x, t0, t1, rng: x + rng.normal(0, 0.5, x.shape)
observation_noise = Normal(0.2)
"""


def cells(frame):
    return {name: [NAN if pd.isna(cell) else cell for cell in column] for name, column in frame.items()}


# fmt: off
READ = {
    "signs": ("t,y\n2,> 100\n1,<0.05\n3,4\n4,≤5\n5,>=-2\n", {}, {"y": ["<0.05", ">100", 4, "<=5", ">=-2"]}),
    "decimal commas": ("t;y\n1;< 0,05\n2;3\n", {}, {"y": ["<0.05", 3]}),
    "one column": ("y\n<1\n<1\n2\n", {}, {"y": ["<1", "<1", 2]}),
    "one column with decimal commas": ("y\n<0,05\n<0,05\n0,3\n", {}, {"y": ["<0.05", "<0.05", 0.3]}),
    "first rows without a number": ("site;y\nA;<0,5\nA;<0,5\nA;2\n", {"columns": "y"}, {"y": ["<0.5", "<0.5", 2]}),
    "no value measured": ("t,a,b\n1,<1,2\n2,<1,\n", {}, {"a": ["<1", "<1"], "b": [2, NAN]}),
    "signs in names": ("t,<5,>65\n1,2,3\n", {}, {"<5": [2], ">65": [3]}),
    "a limit is no fill value": ("t,y\n1,1\n2,2\n3,>999\n", {}, {"y": [1, 2, ">999"]}),
    "listed as missing": ("t,y\n1,<0.1\n2,2\n", {"missing": "<0.1"}, {"y": [NAN, 2]}),
    "marks": (NITRATE, {"limits": {"nitrate": "remark"}}, {"nitrate": [1.3, "<0.5", ">9"]}),
    "codes": ("t,DV,CENS\n1,2,0\n2,1,1\n3,9,-1\n", {"limits": {"DV": "CENS"}}, {"DV": [2, "<1", ">9"]}),
    "marks of another column": ("t,flow,P,P_flag\n1,5,1,<\n2,6,2,\n", {"columns": "flow"}, {"flow": [5, 6]}),
    "no marks": ("t,state,note,y\n1,ND,<Null>,5\n2,ND,<Null>,6\n", {"columns": "y"}, {"y": [5, 6]}),
    "marks in a long table": (
        "t,name,sign,v\n1,N,<,1\n1,P,,2\n2,P,<,3\n", {"names_from": "name", "limits": {"v": "sign"}},
        {"N": ["<1", NAN], "P": [2, "<3"]}),
    "across": ("name,1,2,3\nN,<1,2,3\n", {"transpose": True, "header": 1}, {"N": ["<1", 2, 3]}),
    "replicates": ("t,y\n1,3\n0,<1\n0,2\n", {"replicates": True}, {"y": ["<1", 2, 3]}),
    "replicates in a long table": (
        "t,name,v\n1,N,1\n1,N,2\n1,P,3\n2,P,4\n", {"names_from": "name", "replicates": True},
        {"N": [1, 2, NAN], "P": [3, NAN, 4]}),
    "MDV": ("TIME,AMT,DV,MDV\n0,10,.,1\n1,.,2.4,0\n2,.,0.1,1\n", {"columns": ["DV", "AMT"]},
            {"DV": [NAN, 2.4, NAN], "AMT": [10, NAN, NAN]}),
    "totals": ("site,t,y\nA,1,2\nA,2,3\nA Total,3,5\nB,1,4\nGrand Total,4,9\n", {"names_from": "site"},
               {"A": [2, 3], "B": [4, NAN]}),
    "a series called total": ("t,site,y\n1,A,2\n1,Total,3\n2,A,4\n2,Total,5\n", {"names_from": "site"},
                              {"A": [2, 4], "Total": [3, 5]}),
}
REFUSED = {
    "marks": (NITRATE, {}, r"line 3.* censored .*\n.*limits=\{nitrate:remark\}"),
    "marks left out": (NITRATE, {"columns": "nitrate"}, r"limits=\{nitrate:remark\}"),
    "words left out": ("t,y,note\n1,2,\n2,0.1,ND\n", {"columns": "y"}, r"limits=\{y:note\}"),
    "codes left out": ("t,RNA,RNAcens\n1,70,0\n2,50,1\n", {"columns": "RNA"}, r"limits=\{RNA:RNAcens\}"),
    "codes that may mean detected": ("t,y,d\n1,2,1\n2,1,0\n", {"limits": {"y": "d"}}, "on which side"),
    "mark without a limit": ("t,y,m\n1,2,\n2,,<\n", {"limits": {"y": "m"}}, "line 3.* its limit is missing"),
    "word without a limit": ("t,y\n1,2\n2,ND\n", {}, "'ND' seems to be a censored value.*\nWrite the limit"),
    "sign without a limit": ("t,y\n1,2\n2,<LOQ\n", {}, "Write the limit"),
    "limits without a column": (NITRATE, {"limits": "remark"}, "must name, for each column"),
    "repeated time": ("t,y\n0,1\n0,2\n", {}, "replicates=true"),
    "midnight": ("Time,y\n22:00:00,1\n23:00:00,2\n00:00:00,3\n", {}, "line 4.* pass midnight"),
    "days apart": ("Day,Time,y\n1,08:00:00,1\n1,10:00:00,1\n2,09:00:00,2\n", {}, r"time=\[Day,Time\]"),
    "mixed times": ("Time,y\n0:00:00,1\n5,2\n", {}, "line 3.* not an elapsed time"),
}
# fmt: on


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("content", "options", "expected"), READ.values(), ids=READ)
def test_what_is_read(saved, content, options, expected):
    assert cells(read_observations(saved(content), **options)) == expected


@pytest.mark.parametrize(("content", "options", "cause"), REFUSED.values(), ids=REFUSED)
def test_what_is_refused(saved, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read_observations(saved(content), **options)


def test_censored_values_that_were_emptied_get_a_warning(saved):
    with pytest.warns(RuntimeWarning, match=r"BLQ seems to mark 1 value.* limits=\{DV:BLQ\}"):
        read_observations(saved("t,DV,BLQ\n1,2,0\n2,.,1\n"), columns="DV")


def test_several_files_keep_their_censored_values_replicates_and_elapsed_times():
    Path("a.csv").write_text("Time,y\n0:00:00,<1\n0:00:00,2\n8:00:00,3\n")
    Path("b.csv").write_text("Time,y\n8:00:00,3\n26:30:01,>4\n")
    frame = read_observations("[ab].csv", replicates=True)
    assert cells(frame) == {"y": ["<1", 2, 3, ">4"]}
    assert frame.index.total_seconds().tolist() == [0, 0, 28800, 95401]
    Path("b.csv").write_text("Time,y\n8:00:00,<3\n")
    with pytest.raises(InputError, match="with other values"):
        read_observations("[ab].csv", replicates=True)


@pytest.mark.parametrize("late", ["26:30:00", "1 day, 2:30:00", "1 days 02:30:00", "1.02:30:00"])
def test_elapsed_times_count_from_zero(saved, late):
    path = saved(f'Elapsed,y\n0:30:00,1\n"{late}",2\n100:00:36.0,3\n')
    assert read_series(path, ReadOptions(), time_unit="hours")[0].clock.times.tolist() == [0.5, 26.5, 100.01]


@pytest.mark.parametrize("form", ["h:mm:ss", "[h]:mm:ss"])
def test_elapsed_times_in_a_workbook(form):
    book = openpyxl.Workbook()
    book.active.append(["Time", "y"])
    for row, hours in enumerate([0, 12, 24, 30, 54], 2):
        book.active.append([hours / 24, row])
        book.active.cell(row, 1).number_format = form
    book.save("plate.xlsx")
    assert (read_observations("plate.xlsx").index / datetime.timedelta(hours=1)).tolist() == [0, 12, 24, 30, 54]


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


TABLE = b"t,y\n1,2.5\n2,<1\n"
PACKED = {
    "gz": gzip.compress(TABLE),
    "bz2": bz2.compress(TABLE),
    "xz": lzma.compress(TABLE),
    "zip": zipped({"d/data.csv": TABLE, "__MACOSX/d/._data.csv": "x", "README.txt": "x"}),
}


@pytest.mark.parametrize("kind", PACKED)
def test_compressed_files(kind, monkeypatch):
    (path := Path(f"data.{kind}")).write_bytes(PACKED[kind])
    assert cells(read_observations(path)) == {"y": [2.5, "<1"]}
    path.write_bytes(PACKED[kind][:-9])
    with pytest.raises(InputError, match=r"cannot be unpacked|not a readable"):
        read_observations(path)
    path.write_bytes(PACKED[kind])
    monkeypatch.setattr(unpacking, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="bytes once unpacked"):
        read_observations(path)


def test_an_archive_of_several_tables_names_them():
    Path("data.zip").write_bytes(zipped({"a.csv": TABLE, "b.csv": TABLE}))
    with pytest.raises(InputError, match=r"several files: a.csv, b.csv"):
        read_observations("data.zip")


@pytest.mark.parametrize("kind", ["xls", "ods"])
def test_other_workbooks(kind):
    """Each has a sheet of notes, and then one with a title above its table."""
    frame = read_observations(Path(__file__).with_name(f"wells.{kind}"), names_from="well")
    assert cells(frame) == {"7": [1.25, "<0.5"], "8": [3, NAN]}
    assert frame.index.tolist() == [pd.Timestamp("2024-01-05"), pd.Timestamp("2024-01-06 06:30")]


def test_a_run_resumes_only_while_its_earlier_values_keep_their_sides(command):
    Path("model.py").write_text(MODEL)
    line = "ccdm-run model=model.py data=data.csv limits={y:sign} replicates=true plots=false estimate=true out="
    rows = "t,y,sign\n1,1.0,\n1,1.2,\n"
    for text in (rows, rows := rows + "2,0.5,<\n"):
        Path("data.csv").write_text(text)
        assert not command(line + "resumed").status
    assert not command(line + "whole").status
    resumed, whole = (pd.read_csv(f"{out}/predicted.csv") for out in ("resumed", "whole"))
    pd.testing.assert_frame_equal(resumed.fillna({"y_censored": 0, "y_replicate2_censored": 0}), whole)
    np.testing.assert_array_equal(whole[["y_observed", "y_censored"]], [[1, 0], [0.5, -1]])
    Path("data.csv").write_text(rows.replace("<", ""))
    assert "earlier rows" in command(line + "resumed").err


def test_a_series_label_needs_no_unicode_locale():
    Path("model.py").write_text(MODEL)
    Path("data.csv").write_text("site,t,y\nGävle,1,2\nB,1,2\n", encoding="utf-8")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    words = [sys.executable, "-m", "ccdm_runner", "model=model.py", "data=data.csv", "by=site", "out=o"]
    subprocess.run(words, env=ascii_only, check=True, capture_output=True)
    assert pd.read_csv("o/estimate.csv")["site"].tolist() == ["Gävle", "B"]
