"""A table that is bad, or has two readings, ends in a DataError that says what to do."""

import io

import numpy as np
import pytest

import masked_reliability as mr


def read(text, **options):
    return mr.read_data(io.StringIO(text.replace("/ ", "\n")), **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,omega/ 1,exact/ 0,exact", "row 3, column 't', value 0.*left-censored"),
        ("t,omega/ -1,right", "row 2.*negative"),
        ("t,omega/ 1,exact/ ,exact", "row 3.*finite time"),
        ("t,omega/ inf,right", "row 2.*finite time"),
        ("t,omega/ 1,exact/ soon,exact", "row 3.*'soon'.*plain number"),
        ("t,omega/ 1,exakt", "row 2, column 'omega', value 'exakt'"),
        ("t,omega/ 1,interval", "row 2.*needs its end"),
        ("t,omega,t_upper/ 5,interval,4", "row 2.*not before its start"),
        ("t,omega,t_upper/ 5,exact,7", "row 2.*status"),
        ("t,omega,x1,x2/ 1,exact,0,0", "row 2.*unknown cause"),
        ("t,omega,x1,x2/ 1,exact,1,2", "row 2, column 'x2'"),
        ("t,omega,x1,x3/ 1,exact,1,0", "without a gap"),
        ("t,omega,count/ 1,exact,-2", "row 2, column 'count'"),
        ("t,omega,entry/ 1,exact,2", "row 2, column 'entry'"),
        ("t,status,cause/ 1,F,/ 2,F,seal", "row 2.*'unknown'"),
        ("Log/ / t,omega/ / 1,exact/ 0,exact/ -3,right", "(?s)2 rows.*row 6.*row 7"),
        ("t,omega/ 1,exact/ 2,right,9", "Row 3 has more cells"),
        ('t,omega/ 1,exact/ "2,right', "quotation mark in row 3"),
        ("t,omega", "no rows"),
        ("", "empty"),
        ("a,b/ 1,5", "No column of times"),
        ("t,t/ 1,2", "Two columns"),
    ],
)
def test_bad_rows(text, message):
    with pytest.raises(mr.DataError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "asks", "options", "t", "omega"),
    [
        ("t,status/ 1,0/ 2,1", "codes=", {"codes": {0: "exact", 1: "right"}}, [1, 2], [1, 0]),
        ("t,c/ 1,0/ 2,1", "codes=", {"codes": {1: "exact", 0: "right"}}, [1, 2], [0, 1]),
        ("t;event/ 1.234;1/ 2.500;0", "decimal=", {"decimal": ","}, [1234, 2500], [1, 0]),
        ("hours,days,event/ 48,2,1", "time=", {"time": "days"}, [2], [1]),
        (
            "t,broke/ 1,1/ 2,0",
            "status=",
            {"status": "broke", "codes": {1: "F", 0: "S"}},
            [1, 2],
            [1, 0],
        ),
        ("t,event,units/ 1,1,4", "count=", {"count": "units"}, [1], [1]),
        ("start,stop,event/ 1,4,1", "entry=", {"entry": "start", "time": "stop"}, [4], [1]),
        ("in,out/ 2020-01-01,2020-01-03", "dates=", {"dates": ("in", "out")}, [2], [1]),
        (
            "t,event,cause/ 1,1,I/O/ 2,1,fan",
            "cause_separator=",
            {"cause_separator": ""},
            [1, 2],
            [1, 1],
        ),
    ],
)
def test_two_readings_name_the_option_that_settles_them(text, asks, options, t, omega):
    with pytest.raises(mr.DataError, match=asks):
        read(text)
    data = read(text, **options)
    assert (data.t.tolist(), data.omega.tolist()) == (t, omega)


def test_day_and_month_are_never_guessed():
    text = "in,out/ 01/02/2020,01/03/2020"
    with pytest.raises(mr.DataError, match="dayfirst="):
        read(text, dates=("in", "out"))
    assert [read(text, dates=("in", "out"), dayfirst=way).t[0] for way in (True, False)] == [29, 1]


@pytest.mark.parametrize(
    ("header", "omega"), [("event", [1, 0]), ("delta", [1, 0]), ("censored", [0, 1])]
)
def test_a_header_can_say_what_codes_mean(header, omega):
    assert read(f"t,{header}/ 1,1/ 2,0").omega.tolist() == omega


def test_a_stray_byte_does_not_make_a_new_component():
    with pytest.raises(mr.DataError, match="stray bytes, first in row 9"):
        mr.read_data(io.BytesIO(("t,cause\n" + "1,lüfter\n" * 7).encode() + b"2,l\xfcfter"))


def test_free_text_is_not_taken_for_components():
    with pytest.raises(mr.DataError, match=r"5,000 different causes.*limit of 64"):
        read("t,event,cause/ " + "/ ".join(f"1,1,noise {i}" for i in range(5000)))


@pytest.mark.filterwarnings("ignore::masked_reliability.DataWarning")
@pytest.mark.parametrize("trials", [60, pytest.param(400, marks=pytest.mark.slow)])
def test_damaged_bytes_end_in_data_or_a_data_error(trials):
    samples = [
        b"t,omega,t_upper,x1,x2,count\n1.5,exact,,1,0,1\n2,interval,3,1,1,2\n4,right,,0,0,9\n",
        b'Log\nHours;Status;Cause\n1,5;F;"a|b"\n20;S;\n7;F;b\n',
        b"left\tright\tload\n1\t2\t0.5\n*\t3\t7\n4\t-1\t2\n",
        b"in,out,event\n2020-01-01,13/02/2020,1\n5 Mar 2020,2021-01-01,0\n",
        b"Tag,Hours,Failures,Suspensions\nA,10,3,2\nB,20+,2,0\nTotal,30,5,2\n",
    ]
    rng, outcomes = np.random.default_rng(0), set()
    pieces = [bytes([b]) for b in b'\0\xff\xc3"\n\r,;\t|.-e09 '] + [
        b"",
        b"1e999",
        b"nan",
        "²٣".encode(),
    ]
    for trial in range(trials):
        raw = bytearray(samples[trial % 5])
        for start in rng.integers(len(raw), size=rng.integers(1, 4)):
            raw[start : start + rng.integers(4)] = pieces[rng.integers(len(pieces))]
        try:
            data = mr.read_data(io.BytesIO(raw), dates=("in", "out") if trial % 5 == 3 else None)
        except mr.DataError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert np.isfinite(data.t).all(), raw
            assert (data.t >= 0).all(), raw
    assert outcomes == {"read", "refused"}


def test_one_spoilt_cell_is_reported_by_its_own_row():
    rng = np.random.default_rng(1)
    for _ in range(60):
        rows = [[f"{t:.2f}", "exact", "1", "0"] for t in rng.uniform(1, 99, 12)]
        row, column, title = rng.integers(12), rng.integers(4), "Title/ " * rng.integers(3)
        rows[row][column] = rng.choice(["1..2", "-7", "maybe", "#REF!"])
        text = title + "/ ".join(
            map(str(rng.choice(list(",;\t"))).join, [["t", "omega", "x1", "x2"], *rows])
        )
        with pytest.raises(mr.DataError, match=f"row {row + 2 + title.count('/')},"):
            read(text)
