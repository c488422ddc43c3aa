import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from sphere_dk.data import read_observations
from sphere_dk.data.streaming import parts


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(parts, "PART_BYTES", 3000)
    monkeypatch.setattr(parts, "PART_CELLS", 100)


def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(-80, 80, (400, 3)), columns=["lon", "lat", "t"])
    return frame.assign(note='two\nlines, "quoted"')


def write_text(path):
    path.write_text("# A title\n" + table().to_csv(index=False, lineterminator="\n"))


def write_parquet(path):
    pytest.importorskip("pyarrow")
    table().to_parquet(path, row_group_size=90)


def write_points(path):
    table().drop(columns="note").to_xarray().to_netcdf(path)


def write_grid(path):
    coords = {"level": [1, 2], "lon": np.arange(0.0, 360, 10), "lat": np.arange(-80.0, 90, 10)}
    values = np.random.default_rng(0).normal(size=(2, 36, 17))
    xr.DataArray(values, coords, name="t").to_netcdf(path)


@pytest.mark.parametrize("write", [write_text, write_parquet, write_points, write_grid])
def test_the_parts_hold_each_row_of_the_file_once(write, tmp_path):
    write(path := tmp_path / "file")
    options = {"value": "t", "select": {"level": 2} if write is write_grid else None}
    pieces = [part.read(**options) for part in parts.parts_of(path, **options)]
    whole = read_observations(path, **options)
    rows = [row for piece in pieces for row in zip(piece.lon, piece.lat, piece.values, strict=True)]
    assert len(pieces) > 3
    assert sorted(rows) == sorted(zip(whole.lon, whole.lat, whole.values, strict=True))


def test_a_compressed_table_is_one_part(tmp_path):
    (path := tmp_path / "t.csv.gz").write_bytes(gzip.compress(table().to_csv().encode()))
    (part,) = parts.parts_of(path, value="t")
    assert part.read(value="t").values.size == 400
