import csv

import netCDF4
import numpy as np
import pytest

from sphere_dk.data import Grid, Sites, read_sites, write_netcdf, write_table


def through_table(tmp_path, rows):
    with (tmp_path / "in.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    sites = read_sites(tmp_path / "in.csv")
    write_table(tmp_path / "out.csv", sites, {"mean": -sites.lat})
    with (tmp_path / "out.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_rows_and_columns_survive(tmp_path):
    rows = [
        ["id", "lon", "lat", "mean", "mean_input"],
        ["007", "1.50", "2", "NA", 'é, "a"\nb'],
        ["8", "", "", "1", ""],
    ]
    assert through_table(tmp_path, rows) == [
        ["id", "lon", "lat", "mean_input_input", "mean_input", "mean"],
        [*rows[1], "-2.0"],
        [*rows[2], ""],
    ]


def test_text_cannot_become_a_formula(tmp_path):
    formulas, numbers = ["=1+1", "+A1", "-1+A1", "@SUM(A1)", "\t=1"], ["-1.5", "-2e-3", "+4", "-1,5", "a=b"]
    header, *rows = through_table(tmp_path, [["lon", "lat", "=x"], *([-1, 2, c] for c in formulas + numbers)])
    assert header[2] == "'=x"
    assert [row[2] for row in rows] == ["'" + cell.replace("\t", "\t'") for cell in formulas] + numbers
    assert {row[0] for row in rows} == {"-1"}


@pytest.mark.parametrize("delimiter", ";\t")
@pytest.mark.parametrize("cell", ["a;=1+1;b", "a\t=1+1\tb", 'a;"=1+1";b', "a\n=1+1;b", "a; @A1", "a;-1+A1"])
def test_no_formula_appears_under_another_delimiter(tmp_path, delimiter, cell):
    rows = through_table(tmp_path, [["lon", "lat", "a;=b"], [1, 2, cell], [3, 4, "a;-1;b"]])
    assert [row[2].replace("'", "") for row in rows[:2]] == ["a;=b", cell] and rows[2][2] == "a;-1;b"
    assert '"a;-1;b"' in (tmp_path / "out.csv").read_text()
    with (tmp_path / "out.csv").open(newline="") as file:
        pieces = [piece.strip(' "') for row in csv.reader(file, delimiter=delimiter) for piece in row]
    assert not [piece for piece in pieces if piece.startswith(("=", "@", "-1+"))]


def test_netcdf_is_labelled_and_compressed(tmp_path):
    grid = Grid.from_axes(lon=[0, 10, 20], lat=[5, -5])
    fields = {"mean": np.arange(6.0), "std": np.full(6, np.nan)}
    attrs = {"title": "${é}", "fill": True, "seed": 3, "absent": None}
    write_netcdf(tmp_path / "a.nc", grid, fields, units="°C", long_name="heat", attrs=attrs)
    with netCDF4.Dataset(tmp_path / "a.nc") as file:
        assert (file.sphere_dk_format_version, file.title, file.fill, file.seed) == (1, "${é}", "True", 3)
        assert file["mean"][1, 0] == 3 and file["std"][:].mask.all() and file["mean"].filters()["zlib"]
        assert (file["std"].units, file["std"].long_name) == ("°C", "standard error of heat")
        assert file["lat"].__dict__ == {"standard_name": "latitude", "units": "degrees_north"}


def test_points_without_a_table(tmp_path):
    sites = Sites(np.array([1.0, np.nan]), np.array([2.0, np.nan]))
    write_table(tmp_path / "a.csv", sites, {"mean": [3.0, 4.0]})
    assert (tmp_path / "a.csv").read_text() == "lon,lat,mean\n1.0,2.0,3.0\n,,4.0\n"
    write_netcdf(tmp_path / "a.nc", sites, {"mean": [3.0, 4.0]})
    np.testing.assert_array_equal(read_sites(tmp_path / "a.nc").lat, sites.lat)
    with pytest.raises(ValueError, match="one value per place"):
        write_table(tmp_path / "b.csv", sites, {"mean": [3.0]})
