"""What `Data.to_frame` writes reads back as the same data, names included."""

import io

import numpy as np
import pandas as pd
import pytest

import masked_reliability as mr
from masked_reliability.io.tables.files.writer import to_csv, with_named_causes, write_table


def test_a_name_keeps_its_closing_quote():
    data = mr.read_data({"t": [1, 2], "cause": ['pipe 2"', 'pipe 2"|valve']})
    assert data.components == ('pipe 2"', "valve")


def assert_same(a, b):
    assert a.components == b.components
    pd.testing.assert_frame_equal(a.to_frame(), b.to_frame(), check_like=True)


@pytest.mark.parametrize(
    "names", [["seal", "fan"], ['2" pipe', "a|b, c"], ["2", "1"], ["=x", "NA"]]
)
@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_frame_reads_back_with_its_names(names, ending, tmp_path):
    data = mr.Data.from_arrays(
        [5, 7, 9.5],
        [1, 1, 0],
        candidates=[[1, 1], [1, 0], [0, 0]],
        components=names,
        down=[[np.nan, 1], [1, 0], [0, np.nan]],
        right_truncation=[8, np.nan, 20],
        covariates={
            "maker": pd.Categorical(["B", "None", "B"], ["None", "B"]),
            "grade": pd.Categorical([3, 1, 2]),
        },
    )
    write_table(data.to_frame(), path := tmp_path / f"data.{ending}")
    assert_same(mr.read_data(path), data)
    assert_same(mr.read_data(io.StringIO(data.to_frame().to_csv())), data)
    turned = mr.read_data(path, components=names[::-1])
    assert (turned.components, turned.candidates[1].tolist()) == (tuple(names[::-1]), [0, 1])


@pytest.mark.parametrize(
    "name",
    [
        *("count", "n", "frequency", "weight", "mode", "upper", "low", "entry", "x1", "by2", "T"),
        *("diagnosis", "failures", "trunc", "age", "status", "time", "load", "survivors", "Omega"),
    ],
)
def test_a_covariate_reads_back_as_one_whatever_its_name(name):
    data = mr.Data.from_arrays([5, 7, 9, 12], [1, 1, 0, 1], covariates={name: [1.0, 2, 1, 4]})
    assert_same(mr.read_data(io.StringIO(data.to_frame().to_csv(index=False))), data)


def test_parts_keep_their_labels_through_a_file():
    model, theta = mr.series("exponential", names=["seal", "fan"]), [0.1, 2.0]
    data = mr.simulate(model, theta, 30, seed=0, masking=0.3)
    frame = data.to_frame()
    assert list(frame)[:4] == ["t", "omega", "x1", "x2"]
    for text in (frame.to_csv(), frame[::-1].to_csv(), to_csv(with_named_causes(data))):
        again = mr.read_data(io.StringIO(text))
        assert model.loglik(theta, again) == pytest.approx(float(model.loglik(theta, data)))
    other = frame.assign(component_names='["fan", "seal"]')
    with pytest.raises(mr.DataError, match="differ in 'component_names'"):
        mr.read_data(pd.concat([frame, other]))
