"""No table is misread in silence, and every hint can be pasted. All data are made up."""

import io
import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import masked_reliability as mr
from masked_reliability.io.tables.captions import time_unit
from masked_reliability.io.tables.cells.durations import as_times

BLANKS = {"on_test=N": "on_test=50", "'YYYY-MM-DD'": "'2020-12-31'"}


def opened(text):
    return io.StringIO(text.replace(" / ", "\n"))


def records(data):
    """Write data as in "3x100f 200s 5-9i": count, time and the first letter of the row type."""
    rows = []
    for i, (t, omega, count) in enumerate(zip(data.t, data.omega, data.count, strict=True)):
        end = f"-{data.t_upper[i]:g}" if omega == 3 else ""
        start = f"{data.entry[i]:g}>" if data.entry is not None and data.entry[i] else ""
        rows.append(f"{count:g}x" * int(count != 1) + f"{start}{t:g}{end}{'sfli'[omega]}")
    return " ".join(rows)


def message(source, **options):
    """Return the one message that a table draws, and the data if it is only a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            data = mr.read_data(source, **options)
        except mr.DataError as error:
            return str(error), None
    (warning,) = caught
    assert (warning.category, warning.filename) == (mr.DataWarning, __file__)
    return str(warning.message), data


def pasted(said, text):
    """Run every hint. Return the records of the closing call, then those of each other choice."""
    for blank, value in BLANKS.items():
        said = said.replace(blank, value)
    hints = [line.split("  # ")[0].strip() for line in re.findall(r"^    \w.*", said, re.MULTILINE)]
    *others, call = hints
    calls, first = [call], ""
    for line in re.sub(r"  # .*", "", said).splitlines()[:-1]:
        if not line.startswith("    "):
            first = ""
        elif line.strip() in others and line.startswith("    mr."):
            calls.append(line.strip())
        elif line.strip() in others:
            first = first or line.strip()
            calls += [call.replace(first, line.strip())] * (first != line.strip())
    return [records(eval(call, {"mr": mr, "source": opened(text)})) for call in calls]


READ = {
    "Hours,Failures,Suspensions / 100,3,2 / 200,2,0 / 300,5,40": (
        "3x100f 2x100s 2x200f 5x300f 40x300s"
    ),
    "Km,No. failed,No. censored / 100,1, / 200,,4": "100f 4x200s",
    "Hours,Failed,Suspended / 100,1,0 / 200,0,7": "100f 7x200s",
    "Hours,Number of failures / 100,3 / 200,2": "3x100f 2x200f",
    "time,n.risk,n.event,n.censor / 1,9,2,1 / 2,6,1,5": "2x1f 1s 2f 5x2s",
    "Start,End,Failures,Suspensions / 0,10,2,1 / 10,20,3,9": "2x10l 10s 3x10-20i 9x20s",
    "Failure time,Suspension time / 100,500 / 200,": "100f 500s 200f",
    "Failure time,Suspension time / 100, / ,600": "100f 600s",
    "failures,right censored / 100,500 / 200,600": "100f 500s 200f 600s",
    "Failed at,Suspended at / 100, / ,600": "100f 600s",
    "time,Status (F/S) / 1,F / 2,S": "1f 2s",
    "time,Event (1=censored) / 1,1 / 2,0": "1s 2f",
    "time,Censored (0=yes) / 1,1 / 2,0": "1f 2s",
    "time,Censored (left) / 1,1 / 2,0": "1l 2f",
    "time,Failed (0/1 = yes/no) / 1,1 / 2,0": "1s 2f",
    "time,Failed (Y/N) / 1,Y / 2,N": "1f 2s",
    "time,Status (1=running 2=failed) / 1,1 / 2,2": "1s 2f",
    "time,Result [fail: 0] / 1,1 / 2,0": "1s 2f",
    "Frequency (Hz),Cycles,Status / 10,100,F / 20,200,S": "100f 200s",
    "Qty (n),Cycles,Status / 10,100,F / 20,200,S": "10x100f 20x200s",
    "lower_bound_days,upper_bound_days / 0,1 / 2,5": "1l 2-5i",
    "age,futime,death / 50,100,1 / 60,200,0": "100f 200s",
    "Cycles,Runout / 100, / 200,x": "100f 200s",
    "Cycles,Failed / 100,✓ / 200,": "100f 200s",
    "Cycles,Result / 100,Failed / 200,Run-out": "100f 200s",
    "Hours,Mode / 100,seal / 200,End of test": "100f 200s",
    "Hours / 12,5 / 13,75": "12.5f 13.75f",
    "Hours;event / 1\xa0100,5;1": "1100.5f",
    "Hours / 1200,5 / 13 / 5,25": "1200.5f 13f 5.25f",
    "Time,Unit / 100,hours / 20,h": "100f 20f",
    "Hours / 120 / 200+ / >200 / <30 / 50 h+": "120f 200s 200s 30l 50s",
    "Hours,Cause / 120,seal / 200+,": "120f 200s",
    "duration,event,age / 2 days 12:00:00,1,40 / 5 days 00:00:00,0,50": "2.5f 5s",
    "Run time,Failed / 132:00,1 / 12:00,0": "5.5f 0.5s",
    "Hours,Still in service? / 1,yes / 2,no": "1s 2f",
    "Hours,Cause / 1,left / 2,left|right / 3,right": "1f 2f 3f",
    "Hours,Cause / 1,no power / 2,not charging / 3,open": "1f 2f 3f",
    "Cycles / 20200132 / 20210305": "2.02001e+07f 2.02103e+07f",
    # Spare columns, and some that only resemble trouble.
    "Serial,Hours / A,100 / B,200 / C,300": "100f 200f 300f",
    "Hours,Runout (mm),Supplier,Line / 100,0.2,A,1 / 200,0.1,B,2": "100f 200f",
    "Hours,Condition,Operator / 100,Fair,Max / 200,Poor,Ann / 400,Average,Max": "100f 200f 400f",
    "age,failed,Temp (°C),Load,Year,No. / 9,1,50,3,2019,1 / 12,0,60,4,2021,2": "9f 12s",
    "Hours,Status,Repair time,Weight (kg),Note / 9,F,2,30,still running hot / 12,S,0,31,": "9f 12s",
    "T,event,var1,age / 9,1,0.3,40 / 12,0,0.8,50": "9f 12s",
    "Hours,Status,Cause / 9,F,Suspension / 12,F,Runout / 20,S,Removed": "9f 12f 20s",
}


@pytest.mark.parametrize("text", READ)
def test_read_without_a_word(text):
    assert records(mr.read_data(opened(text))) == READ[text]


# The table, words of the message, the reading that comes with a warning (None for a refusal),
# and the readings that the hints give, the closing call's first.
ASKED = [
    ("week,failed,age / 20,1,27 / 52,0,18", "'age'.*'week'", "27f 18s", ["20f 52s", "27f 18s"]),
    ("Nf,Failed,Dwell time / 900,1,5 / 70,0,9", "Dwell.*Nf", "5f 9s", ["900f 70s", "5f 9s"]),
    ("Nf,Failed,T (°C) / 900,1,500 / 70,0,600", "°C", None, ["900f 70s"]),
    ("Zyklen,Failed,age / 900,1,5 / 70,0,9", "Zyklen", "5f 9s", ["900f 70s", "5f 9s"]),
    (
        "L,Failed,T / 9,1,50 / 8,1,50 / 5,1,60 / 4,1,60",
        "'T'.*'L'",
        "50f 50f 60f 60f",
        ["50f 50f 60f 60f", "9f 8f 5f 4f"],
    ),
    ("age,miles,failed / 5,100,1 / 6,200,0", "age.*miles", None, ["100f 200s", "5f 6s"]),
    ("L,U / 0,1 / 2,5", "lower=", None, ["1l 2-5i"]),
    ("time,tstart,event / 5,2,1 / 9,0,0", "tstart", "5f 9s", ["2>5f 9s", "5f 9s"]),
    ("time1,time2,event / 2,5,1 / 0,9,0", "time1", "2-5i 9s", ["2>5f 9s", "2-5i 9s"]),
    (
        "time,status / 1,0 / 2,1 / 3,2",
        "0, 1, 2",
        None,
        ["1s 2f 3f", "1s 2f 3f", "1s 2s 3f", "1f 2f 3s", "1s 2f 3s", "1s 2f 3l", "1f 2s 3f"],
    ),
    ("time,event / 1,1 / 3,2", "1, 2", None, ["1s 3f", "1f 3s"]),
    ("time,Event (1=relapse) / 1,1 / 2,0", "relapse", "1f 2s", ["1f 2s", "1s 2f"]),
    ("Key: 1 = censored / time,event / 1,1 / 2,0", "Key", "1f 2s", ["1s 2f", "1f 2s"]),
    ("age,inspected,failed / 4,39,0 / 10,53,4", "once", None, ["39x4s 4x10l 49x10s"]),
    (
        "days,fail / 186,5 / 606,16",
        "Fill in N",
        None,
        ["5x186l 16x186-606i 29x606s", "5x186f 16x606f"],
    ),
    (
        "Hours,Cumulative failures / 10,5 / 20,9",
        "Cumulative",
        None,
        ["5x10l 4x10-20i 41x20s", "5x10f 4x20f"],
    ),
    (
        "Hours,Failed,Surviving / 1,2,18 / 2,3,15 / 3,1,14",
        "again",
        None,
        ["2x1l 3x1-2i 2-3i 14x3s", "2x1f 3x2f 3f 14x3s", "2x1f 18x1s 3x2f 15x2s 3f 14x3s"],
    ),
    ("Hours,Removed / 10,0 / 20,5", "Removed", "10f 20f", ["10f 20f 5x20s", "10f 20f"]),
    ("Age at inspection,Failed / 4,1 / 9,0", "earlier", "4f 9s", ["4l 9s", "4f 9s"]),
    ("Serial,Hours / A,100 / B,200 / Total,300", "row 4.*'Total'", None, ["100f 200f"]),
    ("Serial,Hours / A,100 / B,200 / Average,150", "row 4.*'Average'", None, ["100f 200f"]),
    (
        "Site,Hours / N,1 / N,2 / N total,3 / S,4 / S,5 / S total,9",
        r"\[4, 7\]",
        None,
        ["1f 2f 4f 5f"],
    ),
    ("Tag,Hours / A1,1 / B2,4 / Yhteensä,5", "row 4", "1f 4f 5f", ["1f 4f", "1f 4f 5f"]),
    (
        "Hours / 3 / 5 / 7 / 9 / 24",
        "row 6",
        "3f 5f 7f 9f 24f",
        ["3f 5f 7f 9f", "3f 5f 7f 9f 24f"],
    ),
    (
        "N,Cycles,Status / 1,10,F / 2,20,S / 3,25,F / 4,30,F",
        "'N'",
        "10f 2x20s 3x25f 4x30f",
        ["10f 20s 25f 30f", "10f 2x20s 3x25f 4x30f"],
    ),
    ("Cycles,Comment / 10, / 20,runout", "runout", "10f 20f", ["10f 20s", "10f 20f"]),
    ("Cycles,Note / 10,weld / 20,Did not fail!", "Note", "10f 20f", ["10f 20s", "10f 20f"]),
    ("Hours,Mode / 1,fan / 2,Removed / 3,PM", "PM", "1f 2f 3f", ["1f 2s 3s", "1f 2f 3f"]),
    ("Hours,Status,Mode / 1,F,fan / 2,F,End of test", "Mode", "1f 2f", ["1f 2s", "1f 2f"]),
    ("Hours,Ausfall / 1,ja / 2,nein", "Ausfall", "1f 2f", ["1f 2s", "1s 2f", "1f 2f"]),
    ("Hours,DL / 1, / 2,x", "DL", "1f 2f", ["1f 2s", "1s 2f", "1f 2f"]),
    (
        "Hours,Befund / 1,Riss / 2,Riss / 9,heil / 9,heil",
        "Befund",
        "1f 2f 9f 9f",
        ["1f 2f 9s 9s", "1s 2s 9f 9f", "1f 2f 9f 9f"],
    ),
    ("Hours,Result / 1,Pass / 2,Fail", "Result", None, ["1s 2f", "1f 2f"]),
    (
        "Serial,Hours / 1,10 / 2,20 / 3,40 / ,70",
        "row 5",
        "10f 20f 40f 70f",
        ["10f 20f 40f", "10f 20f 40f 70f"],
    ),
    ("Hours,Failures,Ehjät / 10,4,7", "Ehjät", "4x10f", ["4x10f 7x10s", "4x10f"]),
    ("Hours,Viat / 10,4 / 20,1", "Viat", "10f 20f", ["4x10f 20f", "10f 20f"]),
    ("Life,Runouts / 100,500 / 200,", "list", "100f 200f", ["100f 500s 200f", "100f 200f"]),
    ("months,units,returns / 4,39,1 / 9,53,4", "once", None, ["4l 38x4s 4x9l 49x9s"]),
    ("N,Stress,Failed / 900,10,1 / 700,20,0", "'N'", None, ["900f 700s"]),
    ("t,Status (S=Scrap; R=Running) / 1,S / 2,R", "legend", "1s 2s", ["1s 2s", "1f 2s"]),
    ("Hours,Status / 1,P / 2,F", "'P'", None, ["1s 2f", "1f 2f"]),
    ("Hours,Status,0 / 1,F,2 / 5,S,3", "'0'", "1f 5s", ["2x1f 3x5s", "1f 5s"]),
    ("Hours,Status,Population / 1,F,2 / 5,S,3", "count", "1f 5s", ["2x1f 3x5s", "1f 5s"]),
    ("Start,End,Status / 20200101,20200305,F / 20200301,20200303,S", "dates", None, ["64f 2s"]),
    (
        "Month,Failures to date,Site name / 1,2,a / 2,5,a",
        "Failures to date",
        None,
        ["2x1l 3x1-2i 45x2s", "2x1f 3x2f"],
    ),
    (
        "Installed,Failed / 2020-01-01,2020-03-01 / 2020-12-01,9999-12-31",
        "no date",
        None,
        ["60f 30s"],
    ),
    ("id,Hours / 7,10 / 7,25", "'id' repeats", "10f 25f", ["10f 25f"]),
    ("Hours / 1,5 / 2,75", "'1,5'", "5f 75f", ["1.5f 2.75f", "5f 75f"]),
    ("Time,Unit / 12,hours / 2,days", "'Unit'", None, ["0.5f 2f", "12f 48f"]),
    ("Time / 12 h / 2 days", "'Time'", None, ["0.5f 2f", "12f 48f"]),
    ("Entry (days),Time (h) / 1,48", "Entry", None, ["1>2f", "24>48f"]),
    ("in,out / 21-01-05,21-03-15", "year first", None, ["69f", "3711f"]),
    ("Installed,Failed / 2020-01-01,2020-03-01 / 2020-12-01,", "as_of", None, ["60f 30s"]),
    (
        "age,miles,status,weight / 50,100,1,70 / 60,200,0,80",
        r"(?s)1\. .*miles.*2\. .*weight.*3\. .*status",
        None,
        ["100f 200s", "50f 60s", "70x100f 80x200s", "100s 200f"],
    ),
]


@pytest.mark.parametrize(("text", "words", "meanwhile", "hinted"), ASKED, ids=[c[0] for c in ASKED])
def test_one_message_whose_hints_all_work(text, words, meanwhile, hinted):
    said, data = message(opened(text))
    assert re.search(words, said)
    assert (data and records(data)) == meanwhile
    assert data is None or "In doubt" in data.reading
    assert pasted(said, text) == hinted


def test_no_call_is_offered_where_none_would_be_right():
    said, _ = message(opened("Hours,Seal failures,Fan failures,Suspensions / 10,3,2,1 / 20,2,0,9"))
    assert all(header in said for header in ("Seal failures", "Fan failures", "Suspensions"))
    assert "read_data(" not in said


def test_a_short_year_first_is_queried_when_the_dates_are_named():
    said, data = message(opened("in,out / 21-01-05,21-03-15"), dates=("in", "out"))
    assert (records(data), "yearfirst=True" in said) == ("3711f", True)


@pytest.mark.parametrize(
    ("rows", "words", "hinted"),
    [
        ("2020-12-01,,2020-12-11", "1 of them.*'Scrapped'", ["60f 10s", "60f 30s"]),
        ("1900-01-01,2020-03-01,", "stand for no date", ["60f"]),
        ("2020-12-01,,2020-12-11 / 2020-12-01,,", "give the others a date", None),
    ],
)
def test_dates_that_would_lengthen_a_life_are_queried(rows, words, hinted):
    text = f"In,Failed,Scrapped / 2020-01-01,2020-03-01, / {rows}"
    said, _ = message(opened(text), dates=("In", "Failed"), as_of="2020-12-31")
    assert re.search(words, said)
    assert pasted(said, text) == hinted if hinted else "read_data(" not in said


def test_an_old_date_among_others_as_old_is_a_date():
    text = "a,b / 1970-01-01,1970-01-11 / 1981-05-01,1981-05-03"
    assert records(mr.read_data(opened(text), dates=("a", "b"))) == "10f 2f"


def test_a_meter_reading_at_installation_is_queried():
    text = "Hours at install,Hours at failure / 10,200 / 30,500"
    assert "subtract" in message(opened(text), time="Hours at failure")[0]


def test_a_file_without_a_header_does_not_lose_its_first_unit():
    said, _ = message(opened("120,F / 130,S / 140,F"))
    assert ("must be a header" in said, "time='120'" in said) == (True, False)


def test_a_cause_that_is_not_yet_known_leaves_every_candidate():
    data = mr.read_data(opened("Hours,Cause / 1,seal / 2,Under investigation / 3,fan / 4,TBC"))
    assert data.candidates.tolist() == [[0, 1], [1, 1], [1, 0], [1, 1]]


@pytest.mark.parametrize("cause", ["seal?", "not seal", "probably seal", "Multiple"])
def test_a_hedged_cause_is_queried(cause):
    text = f"Hours,Cause / 1,seal / 2,{cause} / 3,fan"
    said, _ = message(opened(text))
    assert f"{cause!r} was read as a component" in said
    assert pasted(said, text) == ["1f 2f 3f"]


def test_a_comma_within_a_name_is_queried():
    text = "Hours;Cause / 1;Bearing, drive end / 2;Bearing, non-drive end"
    assert "read_data(source, cause_separator='|')" in message(opened(text))[0]
    data = mr.read_data(opened(text), cause_separator="|")
    assert data.components == ("Bearing, drive end", "Bearing, non-drive end")


def test_the_sizes_of_groups_are_counts():
    frame = pd.DataFrame({"Hours": [5, 5, 9, 9, 9], "Status": list("FFFSS")})
    assert records(mr.read_data(frame.groupby(["Hours", "Status"]).size())) == "2x5f 9f 2x9s"


def test_a_remark_in_a_list_is_queried_as_one_in_text_is():
    said, _ = message({"Cycles": [10, 20, 30], "Note": [["weld"], [], ["runout"]]})
    assert "codes={'runout': 'right'}" in said


def test_a_masked_cell_is_a_gap():
    times = np.ma.array([1.0, -999, 3], mask=[0, 1, 0])
    assert records(mr.read_data(times)) == "1f 3f"
    with pytest.raises(mr.DataError, match="row 1, column 'omega'"):
        mr.Data.from_arrays([1, 2], np.ma.array([True, False], mask=[0, 1]))


def test_a_fit_takes_whatever_needs_no_option():
    for source in ([1, 2, 3], np.arange(1.0, 4), pd.Series([1, 2, 3]), {"t": [1, 2, 3]}):
        assert mr.fit(mr.single("exponential"), source).params["rate"] == pytest.approx(0.5)


def test_a_spoilt_cell_does_not_hide_a_rival_time():
    said, _ = message(opened("week,failed,age / 20,1,27 / ?,0,18 / 9,1,30"))
    assert re.search("(?s)'week' may be.*row 3, column 'week'", said)


def test_a_bad_row_does_not_make_a_worse_reading_the_answer():
    said, _ = message(opened("age,miles,death / 50,0,1 / 60,200,0"))
    assert "read_data(source, time='miles')" in said
    assert re.search("needs mending.*row 2, column 'miles'", said)


def test_an_unnamed_age_at_entry_is_found_by_its_values():
    rng = np.random.default_rng(0)
    t = rng.uniform(1, 9, 80)
    frame = pd.DataFrame({"time": t, "event": 1, "W": t * rng.random(80), "V": rng.permutation(t)})
    said, _ = message(frame)
    assert ("entry='W'" in said, "'V'" in said) == (True, False)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("Hours / 1200,5 / 13,75", {"decimal": ","}, "1200.5f 13.75f"),
        ("Hours / 1200,5", {"decimal": ","}, "1200.5f"),
        (
            "a,b,c / 2020-01-01,2020-01-03,2020-02-01 / 2020-01-01,,2020-01-09",
            {"dates": ("a", "b"), "as_of": "c"},
            "2f 8s",
        ),
        (
            "a,b,Cause / 25.01.2020,27.01.2020,fan / 01.02.2020,,",
            {"dates": ("a", "b"), "as_of": pd.Timestamp("2020-02-11")},
            "2f 10s",
        ),
        ("a,b / 2020-01-01,2020-01-03", {"dates": ("a", "b"), "time_unit": "hours"}, "48f"),
        (
            "weeks,at risk,failed / 2,7,1 / 1,10,2",
            {"on_test": "at risk", "inspection": "repeated"},
            "1-2i 6x2s 2x1l 1s",
        ),
        ("t,a,b / 5,2,3", {"failures": "a", "survivors": "b", "inspection": "once"}, "2x5l 3x5s"),
    ],
)
def test_options(text, options, expected):
    assert records(mr.read_data(opened(text), **options)) == expected


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("Time,Unit / 100,hours / 20,cycles", {}, "do not convert"),
        ("Hours,Failures,Suspensions / #REF!,3,2 / 9,1,1", {}, "row 2, column 'Hours'"),
        ("Hours,Failures,Suspensions / 5,3,two / 9,1,4", {}, "row 2, column 'Suspensions'"),
        ("Hours,Number of failures / 5,3? / 9,2", {}, "row 2, column 'Number of failures'"),
        ("Time / 100", {"time_unit": "hours"}, "no unit"),
        ("Hours,Status / 5,S / 200+,F", {}, "row 3.*contradicts"),
        ("Hours,Failures,Suspensions / 5,2,3 / 9,4,1", {"on_test": 6}, "fewer than the 10"),
        ("t,a,b / 5,7,3", {"failures": "a", "on_test": "b", "inspection": "once"}, "row 2.*'b'"),
        ("t,a / 5,7", {"failures": "a", "inspection": "repeated"}, "on_test="),
        ("t,a / 5,-7", {"failures": "a"}, "row 2.*0 or more"),
        ("t,event / 5,1", {"on_test": 9}, "failures="),
        ("t / 5", {"inspection": "often"}, "'once'"),
        ("t / 5", {"ignore_rows": [9]}, "no such rows"),
        ("t / 5", {"as_of": "2020-01-01"}, "dates="),
        ("a,b / 2020-01-01,2020-05-01", {"dates": ("a", "b"), "as_of": "2020-03-01"}, "after"),
        ("a,b / 2020-01-01,", {"dates": ("a", "b"), "as_of": "01/02/2021"}, "not a date"),
    ],
)
def test_mistakes(text, options, words):
    with pytest.raises(mr.DataError, match=words):
        mr.read_data(opened(text), **options)


def test_counts_carry_their_rows_causes_and_covariates():
    text = "Hours,Failures,Suspensions,Cause,Load / 10,3,2,fan,1.5 / 20,1,0,seal,2.5"
    data = mr.read_data(opened(text))
    assert data.candidates.tolist() == [[1, 0], [0, 0], [0, 1]]
    assert data.covariates["Load"].tolist() == [1.5, 1.5, 2.5]
    assert records(mr.read_data(data)) == records(data) == "3x10f 2x10s 20f"


def test_a_missing_covariate_is_named_by_its_label():
    frame = pd.DataFrame({"t": [1, 2, 3], "load": [1, 2, np.nan]}, index=[7, 5, 2])
    model, data = mr.single("exponential", covariates=["load"]), mr.read_data(frame)
    for source in (frame, data, data[1:]):
        with pytest.raises(mr.DataError, match="row 2, column 'load'"):
            mr.fit(model, source)
    with pytest.raises(mr.DataError, match="row 1, column 'load'"):
        model.loglik([1, 0], mr.Data.from_arrays([1, 2], covariates={"load": [1, np.inf]}))


def test_a_printed_fit_says_what_it_saw(tmp_path):
    data = mr.read_data(opened("Hours,Failures,Suspensions / 100,3,2 / 200,2,0 / 300,5,40"))
    fit = mr.fit(mr.single("exponential"), data)
    fit.save(tmp_path / "fit.json")
    for shown in (repr(fit), repr(mr.load(tmp_path / "fit.json"))):
        assert "\n10 failures and 42 survivors; time from 'Hours'\n" in shown


@pytest.mark.parametrize(
    "text",
    [
        "Time (days),Failed / 2,1 / 3,0",
        "Lower (days),Upper (days) / 2,2 / 3,inf",
        "Failure time (days),Suspension time (days) / 2,3",
    ],
)
def test_converted_times_know_their_unit_in_every_layout(text):
    data = mr.read_data(opened(text), time_unit="hours")
    assert (records(data), time_unit(data)) == ("48f 72s", "hours")
    assert as_times(pd.Timedelta(days=2), data) == 48


def test_a_reading_neither_recompiles_nor_leaks_through_a_trace():
    first, second = (mr.read_data(opened(f"{header} / 5")) for header in ("Hours", "Days"))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    same = jax.jit(lambda data: data)
    assert [same(data).reading for data in (first, second)] == ["", ""]


# Tables whose columns resemble others in their values, or could change what the rows mean.
SPLIDA = "Lower,Upper,Event,Count,Truntime,Truncode / 20,30,Interval,2,20,Left"

LOOKALIKES = {
    "Hours,Mode,Side / 510,Crack,Left / 730,Wear,Right / 940,Crack,Right": "510f 730f 940f",
    "entry,stop,event / 2,5,1 / 3,9,0": "2>5f 3>9s",
    "Hours,Type,Mode / 5,F,fan / 7,C,fan / 9,C,": "5f 7s 9s",
    "Hours,Eye / 5,L / 7,R": "5f 7f",
    f"{SPLIDA} / 30,50,Interval,5,20,Left / 80,80,Right,30,20,Left": (
        "2x20>20-30i 5x20>30-50i 30x20>80s"
    ),
    "Hours,Status,Left trunc. age / 5,F,2 / 7,S,0": "2>5f 7s",
    "Hours,Mode / 4,E / 15,Cen / 27,E / 172,D / 181,Cen": "4f 15s 27f 172f 181s",
    "Hours,Mode / 4,A / 15,C / 27,B": "4f 15f 27f",
    "Hours,Mode,treated / 4,fan,0 / 15,censored,1 / 27,seal,1": "4f 15s 27f",
    "HoursL,HoursU,Event,Count / 10,10,L-censored,2 / 10,50,interval,3 / 90,90,R-censored,14": (
        "2x10l 3x10-50i 14x90s"
    ),
    "t,dye / 1,1 / 2,1 / 4,1 / 3,2 / 6,2 / 8,2 / 5,3 / 7,3 / 9,3": "1f 2f 4f 3f 6f 8f 5f 7f 9f",
    "Hours;Failures;Suspensions / 1,5;3;2 / 9;2;1.040": "3x1.5f 2x1.5s 2x9f 1040x9s",
    "``` / Hours,Status / 5,F / 9,S / ```": "5f 9s",
    "ageGroup,survTime,event / old,5,1 / young,9,0": "5f 9s",
    "Hours\t\tStatus\tQty / 5\t\tF\t\t2 / 12000\tS\t\t3": "2x5f 3x12000s",
    "Kilocycles,Status / 5,F / 9,S": "5f 9s",
    "ftime,event / 5,1 / 9,0": "5f 9s",
    "Hours,Test result / 5,Failed / 9,Censored": "5f 9s",
    "Start hours,End hours,Hours / 10,30,20 / 50,55,5": "20f 5f",
    "Hours,Lot,Maker / 5,1,A / 9,2,B / 11,0,C / 7,1,A": "5f 9f 11f 7f",
}


@pytest.mark.parametrize("text", LOOKALIKES)
def test_read_rightly_at_once(text):
    assert records(mr.read_data(opened(text))) == LOOKALIKES[text]


# The table, words of the closing call, and the records that the call gives.
GUESSES = [
    (
        "L,U,T / 40,52,5 / 18,inf,9 / 61,70,12 / 33,41,3",
        "lower='L', upper='U', entry='T'",
        "5>40-52i 9>18s 12>61-70i 3>33-41i",
    ),
    ("t,x1,x2 / 31,0,0 / 12,1,0", "components=['x1', 'x2']", "31s 12f"),
    ("time,stage / 5,1 / 3,3 / 9,2 / 4,3", "ignore=['stage']", "5f 3f 9f 4f"),
    ("age,ttr,event / 50,9,1 / 60,4,0 / 55,21,1", "time='ttr'", "9f 4s 21f"),
    ("ageentry,age,death / 50,59,1 / 60,64,0", "(source, entry='ageentry')", "50>59f 60>64s"),
    ("component,hours,mode / fan,5,wear / fan,7,crack", "cause='mode'", "5f 7f"),
    ("Life,Status,Load / h,,kN / 5,F,3 / 9,S,4", "ignore_rows=[2]", "5f 9s"),
    ("Hours,Side / 5,Left / 7,Right", "ignore=['Side']", "5f 7f"),
    ("a,b,Hours / 40,52,46 / 18,30,24", "lower='a', upper='b'", "40-52i 18-30i"),
    ("lo,hi,T / 40,52,5 / 18,,9", "entry='T'", "5>40-52i 9>18s"),
    ("Hours,Mode / 4,fan / 5,X / 7,cam / 9,X / 9,X", "{'X': 'right'}", "4f 5s 7f 9s 9s"),
    ("Hours,Mode / 4,1 / 15,-1 / 27,2", "{-1: 'right'}", "4f 15s 27f"),
    ("Hours,Mode / 4,S / 5,W / 8,Cen", "{'s': 'exact'}", "4f 5f 8s"),
    ("time,k / 3,D / 7,A / 2,D / 9,A", "status='k'", "3f 7s 2f 9s"),
    ("Weeks,Faults / 1,12 / 2,7 / 3,9", "failures='Faults'", "12x1l 7x1-2i 9x2-3i 22x3s"),
    ("Weeks,FM1,FM2 / 31,, / 12,x, / 27,,x", "components=['FM1', 'FM2']", "31s 12f 27f"),
    ("a,b,Time / 4,6,5 / 8,inf,8", "lower='a', upper='b'", "4-6i 8s"),
    ("Hours,Foo / 5,Failed / 9,Censored", "status='Foo'", "5f 9s"),
    ("Hours,Mode,Wheel / 5,Crack,Left / 7,Wear,Right", "ignore=['Wheel']", "5f 7f"),
    ("Hours,Trunc / 5,2 / 7,3", "entry='Trunc'", "2>5f 3>7f"),
    ("Hours,Trunc / 5,20 / 7,30", "right_truncation='Trunc'", "5f 7f"),
    ("Hours,Truncation / 5,20 / 7,30", "right_truncation='Truncation'", "5f 7f"),
    ("Hours,Mode / 4,E / 15,C / 27,E / 172,D / 181,C", "{'C': 'right'}", "4f 15s 27f 172f 181s"),
    ("Hours,Mode / 4,A / 15,B / 27,C", "{'C': 'right'}", "4f 15f 27s"),
    ("Hours,Mode / 4,fan / 15,Surv. / 27,seal", "{'Surv.': 'right'}", "4f 15s 27f"),
    ("ftime,fstatus / 3.5,1 / 7.2,0 / 2.1,2 / 9.9,0", "cause='fstatus'", "3.5f 7.2s 2.1f 9.9s"),
    ("T,FC,CFC / 1,0,0 / 2,3,3 / 3,1,4 / 4,0,4", "failures='FC'", "3x1-2i 2-3i 46x4s"),
    (
        "time,cause,age,treated / 3.1,1,0.2,0 / 7.5,0,1.1,1 / 2.2,2,0.7,0",
        "(source, codes={0: 'right'})",
        "3.1f 7.5s 2.2f",
    ),
    ("time,status / 12,0 / 30,1 / 7,2 / 41,0", "cause='status'", "12s 30f 7f 41s"),
    ("time,status / 12,1 / 90,2 / 7,3 / 81,2", "codes={2: 'right'}", "12f 90s 7f 81s"),
    ("Hours,Event / 4,Defect / 19,Censored / 150,Wear", "cause='Event'", "4f 19s 150f"),
    (
        "Weeks,FM1,FM2,FM3 / 31,0,0,0 / 12,1,0,0 / 27,0,1,0",
        "components=['FM1', 'FM2', 'FM3']",
        "31s 12f 27f",
    ),
    (
        "Weeks,Status,seal,fan / 31,S,0,0 / 12,F,1,0 / 27,F,0,1",
        "components=['seal', 'fan']",
        "31s 12f 27f",
    ),
]


@pytest.mark.parametrize(("text", "call", "expected"), GUESSES, ids=[case[0] for case in GUESSES])
def test_the_offered_call_is_the_right_reading(text, call, expected):
    said, _ = message(opened(text))
    assert call in said.splitlines()[-1]
    assert pasted(said, text)[0] == expected


def test_codes_are_asked_about_when_the_time_is_named():
    text = "ftime,fstatus / 3.5,1 / 7.2,0 / 2.1,2 / 9.9,0"
    assert "cause='fstatus'" in message(opened(text), time="ftime")[0].splitlines()[-1]
    for options in ({}, {"status": "fstatus"}):
        data = mr.read_data(opened(text), cause="fstatus", codes={0: "right"}, **options)
        assert data.candidates.tolist() == [[1, 0], [0, 0], [0, 1], [0, 0]]


@pytest.mark.parametrize(
    "text",
    [
        'entry,time / 1760,"6,101" / 0,"7,874"',
        "entry;time / 1760;6.101 / 0;7.874",
        'entry,time / 1760,"6,101" / 0,7874',
    ],
)
def test_grouped_thousands_beside_plain_ones_are_not_taken_for_decimals(text):
    said, data = message(opened(text))
    assert data is None
    assert "may mark decimals or group thousands" in said
    assert mr.read_data(opened(text), decimal="," if ";" in text else ".").t[0] == 6101


def test_a_row_that_says_failed_is_not_taken_for_the_header():
    text = "Gearbox,Hrs at removal,Outcome / A,610,Running / B,152,Failed / C,62,Failed"
    assert records(mr.read_data(opened(text))) == "610s 152f 62f"
