"""Each rule for a rarer layout or mistake speaks up, in its own words. All tables are made up."""

import io

import pytest

import masked_reliability as mr

LONG = {"long": ("U", "P")}
DATED = {"dates": ("a", "b")}

CASES = [
    ("t,x1,x2,cause / 5,1,0,fan", {}, "Both 'cause' and the columns x1"),
    ("t,Suspected fault / 5,fan / 7,seal", {}, "cause='Suspected fault'"),
    ("t,a,b / 5,1,2", {"status": "a", "failures": "b"}, "take the place of status="),
    ("t,a / 5,1", {"status": "a", "count": "a"}, "two roles"),
    ("weeks,at risk,failures / 1,10,2 / 2,7,3", {}, "inspection='continuous'\\)"),
    ("weeks,n,failures / 1,10,2 / 2,17,3", {}, "on_test='n', inspection='once'"),
    ("Start,End,failed / 0,5,2 / 5,9,3", {}, "on_test=N, inspection='repeated'\\)"),
    ("Failure time,Suspension time,Qty / 5,7,2", {}, "cannot count both lists"),
    ("Failure time,Suspension time,Load / 5,7,2", {}, "read as two units"),
    ("Hours,Qty (boxes) / 5,2 / 7,4", {}, "its header says 'boxes'"),
    ("Cycles,Frequency / 500,20 / 700,40", {}, "rate of cycling"),
    ("Hours,Status,Runout / 5,F,yes / 7,S,no", {}, "'Runout'"),
    ("time,censored,Conc / 5,0,5 / 7,1,<7", {}, "upper limits"),
    ("Hours,Runout time / 5,9 / 7,12", {"time": "Hours"}, "rows of their own"),
    ("Hours,Status,Removed / 5,F,3 / 7,S,0", {}, "may count survivors"),
    ("age,failed,inspected / 4,1,9 / 9,0,12", {}, "on_test='inspected'"),
    ("Hours,Status,Fails / 5,F,3 / 7,S,0", {}, "count the survivors in it too"),
    ("Hours,Truncated / 5,1 / 7,0 / 9,1", {}, "speaks of truncation"),
    ("Hours,Failed on / 5,2020-01-03 / 7,", {}, "only some have a date"),
    ("a,b,c / 2020-01-01,2020-03-01,2020-02-01 / 2020-01-01,2020-03-01,", DATED, "as_of='b'"),
    ("lower,left,upper / 1,2,3", {}, "could each be the lower"),
    ("Hours,High / 5,9 / 7,12", {}, "upper end of an interval, but may not be"),
    ("time,start,stop / 3,1,4 / 5,2,7", {}, "lower='start', upper='stop'"),
    ("log time,event / 1.5,1 / 2.5,0", {}, "logarithms"),
    ("Hours (suspensions) / 5 / 7", {}, "against what its brackets say"),
    ("x,Run length (h),event / 5,9,1 / 7,3,0", {}, "time='Run length \\(h\\)'"),
    ("Time / 5 / 7S", {}, "If S marks a survivor"),
    ("Time,Scale / 5,hours / 7,days", {}, "may give their units"),
    ("t,a / 5,1 / 5,2", {"failures": "a", "on_test": 9, "inspection": "repeated"}, "one row"),
    ("t,a / 5,0", {"failures": "a"}, "Every count is 0"),
    ("t,a / 5,1", {"failures": "a", "on_test": 9, "inspection": "once"}, "names the column"),
    ("a,b / 01-02-03,04-05-06", DATED, "year first or last"),
    ("a,b / 13/01/2020,02/14/2020", DATED, "mix day-first"),
    ("t / 5", {"codes": {0: "right"}}, "no status column"),
    ("t,status / 5,0", {"codes": {0: "gone"}}, "Use exact, right"),
    ("t,status / 5,T / 7,F", {}, "codes=\\{'f': 'right', 't': 'exact'\\}\\)"),
    ("x,c / 5,0 / 7,1 / 9,-1", {}, "-1: 'left'"),
    ("t,status / 5,0 / 9,1 / 9,1 / 9,1", {}, "codes=\\{0: 'exact', 1: 'right'\\}\\)"),
    ("t,status / " + " / ".join(f"5,{i}" for i in range(10)), {}, "too many for a status"),
    ("t,x1,x2 / 5,1,0", {"components": ["a"]}, "1 names for 2"),
    ("t / 5", {"components": ["a"]}, "no cause column"),
    ("t,event,Teardown / 5,1,fan / 7,1, / 9,0,", {}, "diagnosis='Teardown'"),
    ("t,cause,down[cam] / 5,fan,1", {"components": ["fan"]}, "speaks of part cam"),
    ("t,down1 / 5,1 / 7,0", {}, "may be the unit's status"),
    ("t,event,Failed part / 5,1,a|b / 7,1,a / 9,0,b", {}, "down='Failed part'"),
    ("t,event,down1 / 5,1,4 / 7,1,6 / 9,0,3", {}, "do not fit"),
    ("t,event,down0,down1 / 5,1,1,0", {}, "count from 1"),
    ("t,cause,RCA,Teardown / 5,a|b,a,b", {}, "could each be the diagnosis"),
    ("t,a,b / " + " / ".join(["5,failed,"] * 10), {"down": ["a", "b"]}, "No part is marked"),
    ("t,a,b / 5,fan,3", {"down": "a", "failed_at": ["b"]}, "a column for each part"),
    ("t,a / 5,1", {"down": ["a", "A"]}, "names a column twice"),
    ("U,P,t / 1,a,5 / 1,b,5", LONG, "No column gives the state"),
    ("U,P,t,State,Found / 1,a,5,ok,ok / 1,b,5,failed,bad", LONG, "could each give a part's state"),
    ("U,P,t,w / 1,a,5,3 / 1,b,5,4", LONG, "failed_at='w'"),
    ("U,P,t,down,w / 1,a,5,1,3 / 1,b,5,0,4", LONG, "ignore=\\['w'\\]"),
    ("U,P,t,Failure time,by / 1,a,5,,4 / 1,b,5,3,5", LONG, "a time or a window"),
    ("t;event / 1.5;1 / 2,5;0", {}, "mix decimal points"),
    ("t,w / 5,1 h / 7,2 days", {"covariates": "w"}, "one unit"),
    ("t / 5", {"time_unit": "eons"}, "is not one of"),
    ("t / 5", {"decimal": ";"}, "decimal must be"),
    ("t,right_truncation / 5,9", {"right_truncation": 8}, "Drop one"),
    ("t / 5", {"right_truncation": float("nan")}, "finite number"),
]


@pytest.mark.parametrize(("text", "options", "words"), CASES, ids=[case[2] for case in CASES])
def test_a_rule_speaks_up(text, options, words):
    with pytest.raises((mr.DataError, mr.DataWarning), match=words):
        mr.read_data(io.StringIO(text.replace(" / ", "\n")), **options)


def test_a_counted_row_gives_its_diagnosis_to_its_failures_only():
    table = {"Hours": [5, 9], "Failures": [2, 1], "Suspensions": [3, 0]}
    data = mr.read_data(table | {"Cause": ["fan|seal"] * 2, "Root cause": ["seal", ""]})
    assert (data.count.tolist(), data.diagnosis.tolist()) == ([2, 3, 1], [2, 0, 0])
