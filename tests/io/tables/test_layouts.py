"""Every layout and every way of saving it gives the same records."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest

import masked_reliability as mr

OPTIONS = {
    "returns_dates.csv": {"dates": ("installed", "last seen")},
    "returns_ambiguous_codes.csv": {"codes": {0: "exact", 1: "right"}},
}
LAYOUTS = [
    *OPTIONS,
    *("returns_status_cause.csv", "returns_event.csv", "returns_state_sheet.csv"),
    *("returns_titled.xlsx", "inspections_start_end.csv", "inspections_left_right.csv"),
]
LOG = [
    ["Serial", "Hours", "Status", "Cause", "Qty"],
    ["P-1", 1200.5, "F", "dichtung", 1],
    ["P-2", 80.25, "F", "lüfter|dichtung", 2],
    ["P-3", 2000, "S", "", 7],
    ["P-4", 410.75, "F", "unknown", 1],
]


def units(data):
    """Return one row for each unit, in a fixed order."""
    frame = data.to_frame().iloc[np.repeat(np.arange(len(data)), data.count.astype(int))]
    frame = frame.drop(columns=["count", "component_names"], errors="ignore")
    return frame.sort_values(list(frame), ignore_index=True)


def written(rows, separator=",", end="\n", cell=str, **options):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=end, **options)
    writer.writerows([list(map(cell, row)) for row in rows])
    return text.getvalue()


@pytest.mark.parametrize("name", LAYOUTS)
def test_layout_equals_its_canonical_twin(shared, name):
    data = mr.read_data(shared / "layouts" / name, **OPTIONS.get(name, {}))
    twin = mr.read_data(shared / "layouts" / f"{name.split('_')[0]}.csv")
    assert data.components == ("bearing", "controller", "seal")
    pd.testing.assert_frame_equal(units(data), units(twin))
    model, theta = mr.series("weibull", 3), [2, 900, 0.8, 2000, 1.3, 800]
    assert model.loglik(theta, data) == pytest.approx(float(model.loglik(theta, twin)), abs=1e-9)


SAVED = {
    "plain": written(LOG).encode(),
    "byte-order mark": written(LOG).encode("utf-8-sig"),
    "utf-16 and tabs": written(LOG, "\t", "\r\n").encode("utf-16"),
    "code page": written(LOG).encode("cp1252"),
    "old line ends": written(LOG, end="\r").encode(),
    "decimal comma": written(LOG, ";", cell=lambda c: str(c).replace(".", ",")).encode(),
    "quoted decimal comma": written(LOG, cell=lambda c: str(c).replace(".", ",")).encode(),
    "thousands": written(LOG, cell=lambda c: c if isinstance(c, str) else f"{c:,}").encode(),
    "upper case": written(LOG).upper().encode(),
    "full stops": written(LOG).replace("dichtung,1", "Dichtung.,1").encode(),
    "padding": written(LOG, cell=lambda c: f"  {c} ").encode(),
    "all quoted": written(LOG, quoting=csv.QUOTE_ALL).encode(),
    "empty rows": written([[], LOG[0], [""] * 5, *LOG[1:], [], [""] * 5]).encode(),
    "title": written([["Returns, site 4"], ["Exported", "2026-01-05"], [], *LOG]).encode(),
    "declared separator": ("sep=;\n" + written(LOG, ";")).encode(),
    "write.csv": written([[i or "", *row] for i, row in enumerate(LOG)]).encode(),
    "write.table": written([LOG[0]] + [[i, *row] for i, row in enumerate(LOG) if i], "\t").encode(),
    "gzip": gzip.compress(written(LOG).encode()),
}


@pytest.mark.parametrize("way", [*SAVED, "workbook", "frame"])
def test_ways_of_saving(way, tmp_path):
    source = tmp_path / "log"
    if way == "workbook":
        pd.DataFrame([["Returns", *[None] * 4], [None] * 5, *LOG]).to_excel(
            source, header=False, index=False, engine="openpyxl"
        )
    elif way == "frame":
        source = pd.DataFrame(LOG[1:], columns=LOG[0])
    else:
        source.write_bytes(SAVED[way])
    data = mr.read_data(source)
    assert [name.lower() for name in data.components] == ["dichtung", "lüfter"]
    assert data.t.tolist() == [1200.5, 80.25, 2000, 410.75]
    assert data.count.tolist() == [1, 2, 7, 1]
    assert data.candidates.tolist() == [[1, 0], [1, 1], [0, 0], [1, 1]]


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d %b %Y",
        "%B %d, %Y",
        "%Y%m%d",
        "%Y-%m-%dT%H:%M:%SZ",
    ],
)
def test_date_spellings(form):
    days = pd.to_datetime(["2020-01-25", "2020-03-02", "2021-02-01", "2021-02-11"]).strftime(form)
    text = written([["from", "to", "failed"], [*days[:2], "yes"], [*days[2:], "no"]])
    data = mr.read_data(io.StringIO(text), dates=("from", "to"))
    assert (data.t.tolist(), data.omega.tolist()) == ([37, 10], [1, 0])


def test_canonical_round_trip_keeps_every_digit(tmp_path):
    rng = np.random.default_rng(0)
    t, omega = np.exp(rng.normal(0, 9, 400)), rng.integers(4, size=400)
    data = mr.Data.from_arrays(
        t,
        omega,
        t_upper=np.where(omega == 3, 1.1 * t, t),
        candidates=np.column_stack([rng.random(400) < 0.5, np.ones(400, bool)]),
        count=rng.integers(1, 5, 400),
        entry=t / 3,
        covariates={"load": rng.normal(size=400)},
    )
    data.to_frame().to_csv(tmp_path / "data.csv", index=False)
    again = mr.read_data(tmp_path / "data.csv")
    pd.testing.assert_frame_equal(again.to_frame(), data.to_frame(), rtol=1e-15, atol=0)


def test_components_set_the_order_and_add_one_that_never_failed():
    data = mr.read_data(io.StringIO(written(LOG)), components=["Lüfter", "pumpe", "dichtung"])
    assert data.candidates.tolist() == [[0, 0, 1], [1, 0, 1], [0, 0, 0], [1, 1, 1]]
    assert "time from 'Hours'" in data.reading
    assert "Not used: Serial" in data.reading
