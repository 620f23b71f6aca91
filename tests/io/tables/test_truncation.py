"""Ages of right truncation, in tables and on the command line."""

import io
import re

import numpy as np
import pytest
from click.testing import CliRunner

import masked_reliability as mr
from masked_reliability.cli import main

INF = np.inf


def opened(text):
    return io.StringIO(text.replace(" / ", "\n"))


@pytest.mark.parametrize(
    ("text", "options", "entry", "limit"),
    [
        ("Hours,Count,TrunTime,TrunType / 0.5,2,80,Right / 3,1,80,Right", {}, None, [80, 80]),
        ("Hours,TrunTime,TrunType / 5,80,Right / 9,2,Left / 7,,", {}, [0, 2, 0], [80, INF, INF]),
        ("t,omega,right_truncation / 5,exact,8 / 7,exact,", {}, None, [8, INF]),
        ("Hours,u / 5,8 / 7,9", {"right_truncation": "u"}, None, [8, 9]),
        ("Hours,Trun_lo,Trun_hi,Trun_type / 5,2,8,interval / 7,0,0,exact", {}, [2, 0], [8, INF]),
        ("Hours / 5 / 7", {"right_truncation": 8}, None, [8, 8]),
        ("Hours,Right truncation (days) / 5,1", {"time_unit": "hours"}, None, [24]),
    ],
)
def test_right_truncation(text, options, entry, limit):
    data = mr.read_data(opened(text), **options)
    assert set(data.omega.tolist()) == {1}
    assert data.right_truncation.tolist() == limit
    assert (None if data.entry is None else data.entry.tolist()) == entry


def test_a_failure_after_its_truncation_names_the_files_own_row_and_column():
    with pytest.raises(mr.DataError, match=r"row 3, column 'Limit'"):
        mr.read_data(opened("Hours,Limit / 5,8 / 9,8"), right_truncation="Limit")


def test_unnamed_ages_of_right_truncation_are_found_by_their_values():
    rng = np.random.default_rng(0)
    limit = rng.uniform(1, 9, 80)
    t = limit * rng.random(80)
    with pytest.warns(mr.DataWarning) as caught:
        mr.read_data({"time": t, "W": limit, "V": rng.permutation(limit)})
    said = str(caught[0].message)
    assert ("right_truncation='W'" in said, "'V'" in said) == (True, False)


def test_the_command_line_takes_right_truncation(tmp_path):
    (path := tmp_path / "delays.csv").write_text("Hours,u\n1,20\n2,20\n3,20\n9,20\n")
    rates = []
    for flags in ([], ["--right-truncation", "u"], ["--right-truncation", "20"]):
        result = CliRunner().invoke(main, ["fit", str(path), "--model", "exponential", *flags])
        rates.append(float(re.search(r"^rate +(\S+)", result.stdout, re.MULTILINE)[1]))
    assert rates[0] == pytest.approx(4 / 15, 1e-4)
    for rate in rates[1:]:  # The truncated mean is the sample's mean.
        assert 1 / rate - 20 / np.expm1(20 * rate) == pytest.approx(15 / 4, 1e-4)
