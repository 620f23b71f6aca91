"""The layouts in which engineers keep their components' states."""

import io
import re

import numpy as np
import pytest

import masked_reliability as mr

INF = np.inf
NAMES = ("fan", "pump", "seal")
DOWN = [[1, 1, 0], [0, 1, 1], [0, 0, 0], [-1, -1, -1], [1, 0, 0]]
STATES = {
    "list": (
        {"down": "Parts failed"},
        'Hours,Status,Parts failed\n50,F,"pump, fan"\n70,F,"seal, pump"\n90,S,none\n'
        "80,F,\n90,S,fan",
    ),
    "words": (
        {"down": ["fan", "pump", "seal"]},
        "Hours,Status,fan,pump,seal\n50,F,failed,Failed,OK\n70,F,ok,down,failed\n90,S,ok,ok,ok\n"
        "80,F,,?,not checked\n90,S,failed,ok,ok",
    ),
    "pass or fail": (
        {"down": ["fan", "pump", "seal"]},
        "Hours,Status,fan,pump,seal\n50,F,F,F,P\n70,F,P,F,F\n90,S,P,P,P\n80,F,,,\n90,S,F,P,P",
    ),
    "flags": (
        {"down": ["fan failed", "pump_down", "seal OK"]},
        "Hours,Status,fan failed,pump_down,seal OK\n50,F,1,yes,1\n70,F,0,yes,0\n90,S,0,no,1\n"
        "80,F,,,\n90,S,1,no,1",
    ),
    "long": (
        {"long": ("Serial", "Part")},
        "Serial,Hours,Status,Part,State\na,50,F,pump,failed\na,50,F,fan,failed\na,50,F,seal,ok\n"
        "b,70,F,fan,ok\nb,70,F,Pump,failed\nb,70,F,seal,failed\nc,90,S,fan,ok\nc,90,S,pump,ok\n"
        "d,80,F,fan,\ne,90,S,fan,failed\ne,90,S,pump,ok\ne,90,S,seal,ok\nc,90,S,seal,ok",
    ),
    "merged cells": (
        {"long": ("Unit", "Component")},
        "Unit,Hours,Status,Component,Down\n1,50,F,pump,1\n,,,fan,1\n,,,seal,0\n2,70,F,fan,0\n"
        ",,,pump,1\n,,,seal,1\n3,90,S,fan,0\n,,,pump,0\n,,,seal,0\n4,80,F,fan,\n5,90,S,fan,1\n"
        ",,,pump,0\n,,,seal,0",
    ),
}
TIMES = {
    "wide": (
        {"failed_at": ["fan failed at", "pump failure time"]},
        "Hours,Status,fan failed at,pump failure time\n50,F,20,50\n90,S,,35.5\n70,F,70,10",
    ),
    "long": (
        {"long": ("Unit", "Part")},
        "Unit,Part,System hours,System status,Failure time\n1,fan,50,F,20\n1,pump,50,F,50\n"
        "2,fan,90,S,\n2,pump,90,S,35.5\n3,fan,70,F,70\n3,pump,70,F,10",
    ),
    "system rows": (
        {"long": ("Unit", "Part")},
        "Unit,Part,Hours,Status\n1,fan,20,F\n1,pump,50,F\n1,system,50,F\n2,system,90,S\n2,fan,,S\n"
        "2,pump,35.5,F\n3,system,70,F\n3,fan,70,F\n3,pump,10,F",
    ),
    "dates": (
        {"failed_at": {"fan": "A", "pump": "B"}, "dates": ("In", "Out")},
        "In,Out,Status,A,B\n2024-01-01,2024-02-20,F,2024-01-21,2024-02-20\n"
        "2024-01-01,2024-03-31,S,,2024-02-05 12:00\n2024-01-01,2024-03-11,F,2024-03-11,2024-01-11",
    ),
}


def read(text, **options):
    return mr.read_data(io.StringIO(text), **options)


@pytest.mark.parametrize("layout", STATES)
def test_states_in_every_layout(layout):
    options, text = STATES[layout]
    data = read(text, **options)
    assert (data.components, data.down.tolist(), data.candidates) == (NAMES, DOWN, None)
    assert (data.t.tolist(), data.omega.tolist()) == ([50, 70, 90, 80, 90], [1, 1, 0, 1, 0])
    assert not data.covariates


@pytest.mark.parametrize("layout", TIMES)
def test_own_times_in_every_layout(layout):
    options, text = TIMES[layout]
    data = read(text, **options)
    assert (data.t.tolist(), data.omega.tolist()) == ([50, 90, 70], [1, 0, 1])
    assert data.after.tolist() == [[20, 50], [0, 35.5], [70, 10]]
    assert data.by.tolist() == [[20, 50], [INF, 35.5], [70, 10]]
    assert (data.components, data.down.tolist()) == (NAMES[:2], [[-1, -1], [0, -1], [-1, -1]])


@pytest.mark.parametrize(("options", "text"), [*STATES.values(), *list(TIMES.values())[:3]])
@pytest.mark.filterwarnings("error")
def test_a_layout_without_its_option_is_queried(options, text):
    with pytest.raises((mr.DataError, mr.DataWarning)) as caught:
        read(text)
    [(name, value)] = options.items()
    assert f"mr.read_data(source, {name}={value!r})" in str(caught.value)


def test_bare_columns_are_known_by_how_they_account_for_the_failures():
    rng = np.random.default_rng(0)
    lives = rng.exponential(50, (60, 2)).round(2)
    t = np.minimum(lives.max(1), 30 + rng.uniform(size=60).round(2) * 50)
    units = {"Hours": t, "Status": np.where(t == lives.max(1), "F", "S")}
    down = lives <= t[:, None]
    for option, cells in {"down": 1 * down, "failed_at": np.where(down, lives, np.nan)}.items():
        with pytest.warns(mr.DataWarning, match=re.escape(f"{option}=['fan', 'pump']")):
            mr.read_data(units | {"fan": cells[:, 0], "pump": cells[:, 1]})


def test_inspection_windows_and_candidates_in_a_long_table():
    text = (
        "Unit,Part,t,omega,Load,Last OK,Found failed,Suspect\n1,2,50,exact,3,20,40,no\n"
        "1,1,50,exact,3,40,50,yes\n2,1,90,right,4,90,,\n2,2,90,right,4,0,20,"
    )
    data = read(text, long=("Unit", "Part"))
    assert (data.after.tolist(), data.by.tolist()) == ([[40, 20], [90, 0]], [[50, 40], [INF, 20]])
    assert data.candidates.tolist() == [[True, False], [False, False]]
    assert data.covariates["Load"].tolist() == [3, 4]


def test_a_part_that_is_never_listed_was_working():
    table = {"t": [5, 7, 9], "cause": ["seal|fan", "pump", "pump"], "Down": [["fan"], "all", None]}
    assert mr.read_data(table, down="Down").down.tolist() == [[1, 0, 0], [1, 1, 1], [-1, -1, -1]]
    data = read("t,Down\n5,1 3\n7,3", down="Down", components=["a", "b", "c", "d"])
    assert data.down.tolist() == [[1, 0, 1, 0], [0, 0, 1, 0]]


@pytest.mark.parametrize("cell", ["a,b", "a\nb", "a b", "B; a.", "a + b", ["b", "a"]])
def test_parts_are_listed_in_many_ways(cell):
    data = mr.read_data({"t": [1, 2, 3, 4], "Down": ["a", "b", cell, "b"]}, down="Down")
    assert data.down.tolist() == [[1, 0], [0, 1], [1, 1], [0, 1]]


def test_rows_that_a_long_table_lacks():
    text = "U,P,t,down\nu1,fan,5,1\nU1,pump.,5,0\nu2,{},7,1\nu2,pump,7,1"
    assert read(text.format("Fan."), long=("U", "P")).down.tolist() == [[1, 0], [1, 1]]
    with pytest.warns(mr.DataWarning, match="No unit has both 'fan' and 'fna'"):
        read(text.format("fna"), long=("U", "P"))
    failed = {"U": range(12), "P": ["fan", "pump"] * 6, "t": 5, "Part state": "failed"}
    with pytest.warns(mr.DataWarning, match="Only failed parts have rows"):
        mr.read_data(failed, long=("U", "P"))


def test_parts_dated_by_serial_numbers():
    data = read("In,Out,a,b\n45292,45342,45312,45342", dates=("In", "Out"), failed_at=["a", "b"])
    assert data.by.tolist() == [[20, 50]]


def test_parts_that_all_fared_alike():
    text = "U,P,t,omega,failed\n1,a,5,exact,1\n1,b,5,exact,1\n2,a,9,right,0\n2,b,9,right,0"
    assert read(text, long=("U", "P")).down.tolist() == [[1, 1], [0, 0]]
    text = "U,P,t,Event,Status\n1,a,5,1,F\n1,b,5,1,S\n2,a,9,0,S\n2,b,9,0,F"
    assert read(text, long=("U", "P")).omega.tolist() == [1, 0]


def test_causes_that_are_not_parts_are_queried():
    with pytest.warns(mr.DataWarning, match=r"ignore=\['Mode'\]"):
        read("t,Mode,a,b\n5,wear,1,0\n7,crack,1,1", down=["a", "b"])


def test_ticks_and_marked_times():
    assert read("t,b,a\n5,x,\n7,x,x", down=["b", "a"]).down.tolist() == [[1, 0], [1, 1]]
    data = read("t,a,b\n5,<3,5\n7,4+,?", failed_at=["a", "b"])
    assert (data.after.tolist(), data.by.tolist()) == ([[0, 5], [4, 0]], [[3, 5], [INF, INF]])


LONG = {"long": ("U", "P")}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,a,b\n5,ok,worn", {"down": ["a", "b"]}, "row 2, column 'b', value 'worn'"),
        ("t,a\n5,ok\n6,failed", {"down": "a"}, r"down=\['a'\]"),
        ("t,a\n5,fan|?\n6,seal", {"down": "a"}, "row 2.*names all the failed parts"),
        ("t,a\n5,0\n6,1 2", {"down": "a"}, "row 2.*write 'none'"),
        ("t,a,b\n5,5,3\n6,6,2\n7,7,soon", {"failed_at": ["a", "b"]}, "row 4, column 'b'"),
        ("U,P,t,down\n1,a,5,1\n1,a,5,0", LONG, "row 3.*that part already"),
        ("U,P,Hours,down\n1,a,5,1\n1,b,6,0\n2,a,7,1\n2,b,7,1", LONG, "row 3, column 'Hours'"),
        ("U,P,t,State\n1,a,5,1\n1,b,5,0", LONG, "down='State'"),
        ("U,P,Life\n1,a,5\n1,b,6\n2,a,7\n2,b,3", LONG, "No column gives one time"),
        ("U,P,t\n1,a,5", {"long": "U"}, "two headers"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(mr.DataError, match=message):
        read(text, **options)


def test_f_is_false_beside_a_t_in_another_parts_column():
    text = "Hours,Status,pump,fan\n10,F,T,F\n20,S,F,F"
    data = mr.read_data(io.StringIO(text), down=["pump", "fan"])
    assert dict(zip(data.components, data.down.T.tolist(), strict=True)) == {
        "pump": [1, 0],
        "fan": [0, 0],
    }
    with pytest.raises(
        mr.DataError, match=r"\['pump', 'fan'\]. The parts' times need the unit's own"
    ):
        mr.read_data(io.StringIO("pump,fan\n5,10\n20,7"), failed_at=["pump", "fan"])


@pytest.mark.parametrize(
    ("ends", "when"), [("50,50", "at 50"), ("0,50", "by 50"), ("20,50", "in (20, 50]")]
)
def test_a_row_that_the_structure_rules_out_is_named_in_the_files_own_terms(ends, when):
    data = read(f"Start,End,fan,pump\n9,9,failed,failed\n{ends},failed,ok", down=["fan", "pump"])
    with pytest.raises(mr.DataError) as caught:
        mr.fit(mr.parallel("exponential", 2), data)
    words = "row 3: with part fan down, part pump working, this parallel system cannot have failed"
    assert f"{words} {when}." in str(caught.value)
