import csv
from dataclasses import replace

import made_up
import numpy as np
import pytest

from ocpdsl.records import Burn
from ocpdsl.report.csv_file import write_csv


def columns(result, folder):
    write_csv(result, folder / "plan.csv")
    with open(folder / "plan.csv", newline="", encoding="utf-8") as file:
        return {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}


def test_each_node_has_a_row(tmp_path):
    table = columns(made_up.approach(), tmp_path)
    assert table["time (h)"] == ["0.0", "4.0", "8.0", "9.0", "10.0"]
    assert table["phase"] == ["far", "far", "near", "near", "near"]
    assert table["r[2] (km)"] == ["80.0", "40.0", "6.0", "2.0", "0.5"]
    assert table["u[2] (km/h^2)"] == ["-32.0", "9.0", "1e-11", "4.0", ""]
    assert table["u duration (h)"] == ["0.25"] * 4 + [""]
    assert table["mass (kg)"] == ["1500.0"] * 5


def test_a_time_with_two_values_has_two_rows(tmp_path):
    quantities = [
        made_up.series("m", "state", [0, 8, 8, 10, 10], [[5], [4], [3], [2], [1]]),
        made_up.series("held", "control", [0, 8], [[0.1], [0.2]]),
        made_up.series("kick", "control", [10], [[7]]),
    ]
    result = replace(
        made_up.approach(),
        times=np.array([0.0, 8, 10]),
        series={series.name: series for series in quantities},
        burns=(Burn("kick", "near", "impulse", 10.0, 0.0, np.array([7.0]), np.array([7.0]), 7.0),),
    )
    table = columns(result, tmp_path)
    assert table["phase"] == ["far", "far", "near", "near", "near"]
    assert table["m"] == ["5.0", "4.0", "3.0", "2.0", "1.0"]
    assert table["held"] == ["0.1", "", "0.2", "", ""]
    assert table["kick"] == ["", "", "", "7.0", ""]


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@SUM(A1)", ' =A1,"Δ"'])
def test_a_name_is_not_a_formula(name, tmp_path):
    table = columns(made_up.named(name), tmp_path)
    assert table["phase"][0] == f"'{name}"
    assert table[f"'{name}[2] ({name})"][0] == "-32.0"
