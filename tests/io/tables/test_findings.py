"""Diagnoses and component states, in the canonical columns."""

import io

import jax
import numpy as np
import pandas as pd
import pytest

import masked_reliability as mr
from masked_reliability.data.records import reordered
from masked_reliability.io.tables.files.writer import to_csv, with_named_causes
from masked_reliability.models.binding import match
from masked_reliability.models.model import system_of

NAN, INF = np.nan, np.inf
FIELDS = ("t", "omega", "candidates", "diagnosis", "down", "after", "by", "components")
RETURNS = {"Hours": [5, 7, 9, 12], "Status": list("FFFS")}
SUSPECTS = ["seal|pump", "seal|pump", "fan", ""]


def read(text, **options):
    return mr.read_data(io.StringIO(text), **options)


def assert_same(a, b):
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name), name)


def bound(model, data):
    return match(system_of(model), model.names, data).data


@pytest.mark.parametrize("name", ["autopsy", "estimated_masking", "inspected_parts", "two_stage"])
def test_reference_files_are_read_quietly_and_round_trip(shared, name):
    path = shared / "diagnosis" / f"{name}.csv"
    data, cells = mr.read_data(path), pd.read_csv(path)
    for field, blank in {"diagnosis": 0, "down": -1, "after": 0, "by": INF}.items():
        if len((given := cells.filter(regex=f"^{field}")).columns):
            np.testing.assert_allclose(getattr(data, field), given.fillna(blank).squeeze(), 1e-15)
    assert not data.covariates
    assert_same(mr.read_data(data.to_frame()), data)
    assert_same(read(to_csv(data.to_frame())), data)


@pytest.mark.parametrize(
    "header", ["diagnosis", "Root cause", "Confirmed cause", "Tear-down result"]
)
@pytest.mark.parametrize("cells", [["Seal", "pending", "", ""], [3, None, None, None]])
def test_diagnosis_is_known_by_its_header(header, cells):
    data = mr.read_data(RETURNS | {header: cells, "Suspects": SUSPECTS})
    assert data.components == ("fan", "pump", "seal")
    assert data.diagnosis.tolist() == [3, 0, 0, 0]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["fan", "", "", ""], "row 0, column 'Lab', value 'fan': it is not among"),
        (["", "sael", "", ""], "row 1, column 'Lab', value 'sael': give one of fan, pump, seal"),
        (["", "", "", "fan"], "row 3, .* has not failed"),
        ([0, None, 1, None], "row 0, column 'Lab', value 0"),
    ],
)
def test_bad_diagnosis_names_its_row(cells, message):
    with pytest.raises(mr.DataError, match=message):
        mr.read_data(RETURNS | {"Cause": SUSPECTS, "Lab": cells}, diagnosis="Lab")


def test_columns_keep_the_roles_that_they_had():
    causes = ["seal", "pump", "fan", ""]
    for options in ({"Root cause": causes}, {}), ({"diagnosis": causes}, {"cause": "diagnosis"}):
        data = mr.read_data(RETURNS | options[0], **options[1])
        assert (data.diagnosis, data.candidates.sum()) == (None, 3)
    flags = {"down1": [1, 0, 1, 0], "diagnosis": [0, 1, 1, 0]}
    data = mr.read_data(RETURNS | flags, components=list(flags))
    assert (data.down, data.diagnosis, data.components) == (None, None, tuple(flags))
    with pytest.warns(mr.DataWarning, match="diagnosis='Root cause'"):
        data = mr.read_data(RETURNS | {"Cause": SUSPECTS, "Root cause": causes}, cause="Cause")
    assert data.diagnosis is None
    with pytest.warns(mr.DataWarning, match="'worn' is not a candidate"):
        mr.read_data(RETURNS | {"Cause": SUSPECTS, "Diagnosis": ["worn", "bent", "", ""]})


@pytest.mark.parametrize("causes", [{}, {"Cause": SUSPECTS}])
def test_a_measurement_called_diagnosis_is_a_covariate(causes):
    data = mr.read_data(RETURNS | causes | {"diagnosis": [7, 2, 11, 3]})
    assert (data.diagnosis, data.covariates["diagnosis"].tolist()) == (None, [7, 2, 11, 3])


@pytest.mark.parametrize(("name", "cells"), [("down1", [0, 1, 1, 0]), ("by1", [3, 8, 2, 4])])
def test_a_model_takes_back_its_covariate(name, cells):
    model, frame = mr.series("weibull", m=2, covariates=name), pd.DataFrame(RETURNS | {name: cells})
    for source in (frame, mr.read_data(frame)):
        data = bound(model, source)
        assert (data.down, data.by, data.covariates[name].tolist()) == (None, None, cells)


def test_only_some_numbered_columns():
    data = read("t,omega,down2,by1\n5,exact,1,\n7,right,,3\n")
    wide = bound(mr.parallel("weibull", m=3), data)
    assert wide.down.tolist() == [[-1, 1, -1], [-1, -1, -1]]
    assert wide.by.tolist() == [[INF, INF, INF], [3, INF, INF]]
    assert_same(jax.jit(lambda data: bound(mr.parallel("weibull", m=3), data))(data), wide)
    assert mr.Data.stack([data, wide]).down.shape == (2, 2, 3)
    with pytest.raises(mr.DataError, match="has 3 components but the data have 2"):
        bound(mr.parallel("weibull", m=3), mr.Data.from_arrays([1.0], down=[[1, 1]]))


def test_numbered_states_beside_named_causes_ask_for_the_order():
    table = RETURNS | {"Cause": SUSPECTS, "down1": [1, None, None, 0]}
    with pytest.warns(mr.DataWarning, match=r"components=\['fan', 'pump', 'seal'\]"):
        mr.read_data(table)
    assert mr.read_data(table, components=["seal", "pump", "fan"]).down[0].tolist() == [1, -1, -1]


def test_a_frame_may_diagnose_by_the_names_of_the_model():
    frame = pd.DataFrame({"t": [1, 2], "x1": True, "x2": True, "diagnosis": ["fan", None]})
    assert bound(mr.series("weibull", names=["seal", "fan"]), frame).diagnosis.tolist() == [2, 0]
    with pytest.raises(mr.DataError, match=r"row 0.*from 1 to 2"):
        bound(mr.series("weibull", m=2), mr.Data.from_arrays([1.0], diagnosis=[3]))


@pytest.mark.parametrize("sets", [None, [[1, 1], [1, 0], [0, 0]]])
def test_named_findings_survive_a_file(sets):
    data = mr.Data.from_arrays(
        [5, 7, 9],
        [1, 1, 0],
        candidates=sets,
        components=["seal", "fan"],
        diagnosis=["fan", None, None],
        down=[[NAN, 1], [1, 0], [0, NAN]],
        by=[[NAN, 5], [NAN, NAN], [NAN, 4]],
    )
    assert_same(mr.read_data(data.to_frame()), data)
    written = to_csv(with_named_causes(data))
    assert_same(reordered(read(written), data.components), data)


def test_windows_are_converted_with_the_time():
    data = read("Time (days),Status,by1 (hours)\n5,F,48\n", time_unit="days")
    assert data.by.tolist() == [[2]]
    with pytest.raises(mr.DataError, match="row 2, column 'By 1', value 3: part 1 must fail"):
        read("t,after1,By 1\n5,4,3\n")


def test_a_saved_fit_keeps_its_findings(tmp_path):
    data = read("t,omega,diagnosis,down1,by2\n5,exact,2,0,5\n7,right,,,\n8,exact,,1,\n")
    mr.fit(mr.single("exponential"), data).save(tmp_path / "fit.json")
    assert data.diagnosis.tolist() == [2, 0, 0]
    assert_same(mr.load(tmp_path / "fit.json").data, data)
