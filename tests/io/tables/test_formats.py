"""Sources other than plain text, legacy code pages, and the files that commands write."""

import bz2
import datetime
import io
import pickle
import shlex
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

import masked_reliability as mr
from masked_reliability.cli import main

COLUMNS = {
    "duration": [datetime.timedelta(hours=36), datetime.timedelta(days=4)],
    "event": [True, False],
    "cause": ["fan", None],
    "age": [40, None],
}


def check(source):
    data = mr.read_data(source)
    assert (data.t.tolist(), data.omega.tolist(), data.components) == ([1.5, 4], [1, 0], ("fan",))
    np.testing.assert_array_equal(data.covariates["age"], [40, np.nan])


def test_durations_in_a_frame_and_in_a_workbook(tmp_path):
    check(COLUMNS)
    check(pd.DataFrame(COLUMNS).set_index("event"))
    book = openpyxl.Workbook()
    for row in (list(COLUMNS), *zip(*COLUMNS.values(), strict=True)):
        book.active.append(row)
    for cell in book.active["A"][1:]:
        cell.number_format = "[h]:mm"
    book.save(tmp_path / "log.xlsx")
    check(tmp_path / "log.xlsx")


@pytest.mark.parametrize("with_arrow", [True, False])
def test_polars(with_arrow, tmp_path, monkeypatch):
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame(COLUMNS)
    frame.write_parquet(tmp_path / "a")
    frame.write_ipc(tmp_path / "b")
    if not with_arrow:
        monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
        monkeypatch.setitem(sys.modules, "pyarrow.ipc", None)
    listed = frame.with_columns(cause=polars.Series([["fan"], []]))
    for source in (frame, frame.lazy(), listed, tmp_path / "a", tmp_path / "b"):
        check(source)
    assert mr.read_data(polars.Series([3, 5])).t.tolist() == [3, 5]
    assert float(mr.single("exponential").loglik([1.0], frame)) == pytest.approx(-5.5)


def test_arrow(tmp_path):
    arrow = pytest.importorskip("pyarrow")
    pd.DataFrame(COLUMNS).to_parquet(tmp_path / "a")
    for source in (arrow.table(COLUMNS), arrow.record_batch(COLUMNS), tmp_path / "a"):
        check(source)
    assert mr.read_data(arrow.chunked_array([[3], [5]])).t.tolist() == [3, 5]
    with pytest.raises(mr.DataError, match="Parquet file, but a damaged"):
        mr.read_data(io.BytesIO((tmp_path / "a").read_bytes()[:-9]))


def test_parquet_without_a_library_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    monkeypatch.setitem(sys.modules, "polars", None)
    with pytest.raises(ImportError, match=r"Parquet.*\[parquet\]"):
        mr.read_data(io.BytesIO(b"PAR1\0\0PAR1"))


def test_a_lone_column_is_failure_times():
    named = np.array([(3, True), (5, True)], [("hours", float), ("failed", bool)])
    for source in ([3, 5], np.array([3, 5]), pd.Series([3, 5]), pd.Series([3, 5], name="h"), named):
        assert repr(mr.read_data(source)) == "Data(2 rows, 2 units: 2 exact)"
        assert mr.read_data(source).t.tolist() == [3, 5]
    with pytest.raises(mr.DataError, match=r"shape \(2, 2\).*columns="):
        mr.read_data(np.ones((2, 2)))


def zipped(member):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(member, "t\n1\n")
    return file.getvalue()


FOREIGN = {
    r"\.ods.*Save it": zipped("content.xml"),
    "zip archive.*Unpack": zipped("log.csv"),
    "an archive.*Unpack": bz2.compress(b"t\n1\n"),
    "pickle": pickle.dumps([1]),
    "JSON.*read_json": b'[{"t": 1}]',
    "HTML": b"<html><table>",
    "PDF": b"%PDF-1.7",
}


@pytest.mark.parametrize("words", FOREIGN)
def test_other_formats_are_named(words):
    with pytest.raises(mr.DataError, match=words):
        mr.read_data(io.BytesIO(FOREIGN[words]))


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("gbk", ["轴承", "密封"]),
        ("gbk", ["泵", "阀"]),
        ("cp949", ["베어링", "모터"]),
        ("cp949", ["씰", "팬"]),
        ("cp932", ["軸受", "シール"]),
        ("big5", ["軸承", "馬達"]),
        ("cp1251", ["насос", "вал"]),
        ("cp1250", ["łożysko", "wał"]),
    ],
)
def test_a_short_file_in_a_code_page_is_right_or_queried(page, names):
    raw = "t,cause\n1,{}\n2,{}\n".format(*names).encode(page)
    try:
        found = [mr.read_data(io.BytesIO(raw))]
    except (mr.DataWarning, mr.DataError) as doubt:
        offered = [line.split("'")[1] for line in str(doubt).splitlines() if " encoding=" in line]
        found = [mr.read_data(io.BytesIO(raw), encoding=name) for name in offered]
    assert set(names) in [set(data.components) for data in found]


def run(line, code=0):
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


@pytest.mark.parametrize("ending", ["xlsx", "csv.gz", "parquet"])
def test_simulate_writes_what_the_name_promises(ending, tmp_path, monkeypatch):
    if ending == "parquet":
        pytest.importorskip("pyarrow")
    monkeypatch.chdir(tmp_path)
    line = "simulate --family exponential --theta 1,2 -n 30 --names '=a,fan'"
    run(f"{line} -o s.{ending}")
    start = {"xlsx": b"PK", "csv.gz": b"\x1f\x8b", "parquet": b"PAR1"}[ending]
    assert Path(f"s.{ending}").read_bytes().startswith(start)
    written, printed = mr.read_data(f"s.{ending}"), mr.read_data(io.StringIO(run(line).stdout))
    pd.testing.assert_frame_equal(written.to_frame(), printed.to_frame())
    assert written.components == ("=a", "fan")
    assert "End the name in" in run(f"{line} -o s.ods", 2).stderr
    assert not Path("s.ods").exists()


@pytest.mark.parametrize(
    ("text", "code", "seen"),
    [
        ("week,failed,age\n20,1,27\n52,0,18", 0, "1 failure and 1 survivor; time from 'week'"),
        ("Tag,Run hours,status\nA,1,1\nB,2,0\nTotal,3,", 2, "1 failure and 1 survivor"),
        ("age,inspected,failed\n4,9,2\n8,9,5", 2, "7 failures and 11 survivors"),
        ('Hours,Note\n1,\n2,"hot, no failure"', 0, "1 failure and 1 survivor"),
        ("in use,out\n21-01-05,21-03-15\n21-01-15,", 2, "age in days from 'in use' to 'out'"),
    ],
)
def test_a_commands_hint_can_be_pasted(text, code, seen, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my log.csv").write_text(text)
    said = run("fit 'my log.csv' --model exponential", code).stderr
    assert said.startswith("Error: " if code else "Warning: ")
    again = run(shlex.split(said.splitlines()[-1].replace("YYYY-MM-DD", "2021-06-01"))[1:])
    assert (again.stderr, seen in again.stdout, "exponential" in again.stdout) == ("", True, True)
