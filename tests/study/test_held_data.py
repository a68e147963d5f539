"""DataFrames, DataArrays and GIS objects in place of files."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epifem
from cases import INTERVAL, answer, sized, study
from gis_files import COUNTY, true_area

DAYS = pd.date_range("2024-01-01", periods=3, freq="2D")
RAIN = [1.234, 3, 2]
CALENDAR = {"start": DAYS[0], "end": DAYS[-1]}


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"day": DAYS, "mm": RAIN}),
        pd.DataFrame({"mm": RAIN}, index=DAYS),
        pd.DataFrame({"t": [0, 2, 4], "mm": RAIN}, index=[7, 3, 9]),
        pd.Series(RAIN, index=[0, 2, 4]),
    ],
    ids=range(4),
)
def test_table_serves_as_a_series(table):
    dry = study({"u": {"rate": "rain"}}, sized(INTERVAL, 1), parameters={"rain": 0}, time=CALENDAR)
    wet = dry.with_values(rain={"series": table})
    assert epifem.run(wet).totals["u"] == pytest.approx(4.234 + 5, rel=1e-5)


def test_data_are_pickled_with_the_study_and_copied_to_its_folder(tmp_path):
    axes = {"time": DAYS, "lat": [47, 47.5], "lon": [8, 8.5]}
    rain = xr.DataArray(np.reshape(RAIN, (3, 1, 1)) * np.ones((2, 2)), axes)
    sections = {
        "parameters": {"rain": {"raster": rain}},
        "layers": {
            "farms": {"file": pd.DataFrame({"n": ["07"], "lon": 8.2, "lat": 47.1}), "key": "n"}
        },
        "output": {"probes": "farms"},
    }
    wet = study({"u": {"rate": "rain"}}, {"file": COUNTY, "size": 20}, time=CALENDAR, **sections)
    rain[:] = 0  # the study has its own copy
    result = epifem.run(pickle.loads(pickle.dumps(wet)), out=tmp_path / "out")
    assert result.totals["u"] == pytest.approx(9.234 * true_area(COUNTY), rel=1e-4)
    moved = (tmp_path / "out").rename(tmp_path / "moved")
    later = answer("run", "--resume", moved, "--set", "time.end=2024-01-06")
    assert later["probes"]["07"]["u"] == pytest.approx(9.234 + 2, rel=1e-5)
