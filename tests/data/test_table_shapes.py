"""Wide tables, and places that are geometries."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely

from sphere_dk.data import read_observations, read_sites

DAYS = pd.date_range("2020-01-12", periods=3)
STATIONS = pd.DataFrame({"id": ["007", "b"], "lon": [10.5, 20.5], "lat": [50.5, 60.5]})
VALUES = np.array([[1.0, 2, 3], [4, np.nan, 6]])


@pytest.fixture
def saved(tmp_path):
    def save(table, name="a.csv"):
        table.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return save


def assert_long(data):
    rows = sorted(zip(data.lon, data.time.labels(), np.nan_to_num(data.values), strict=True))
    expected = zip(STATIONS.lon.repeat(3), [*DAYS.strftime("%Y-%m-%d")] * 2, [1, 2, 3, 4, 0, 6], strict=True)
    assert rows == list(expected)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "X%Y.%m.%d", "rain_%Y%m%d", "%d %b %Y"])
def test_a_column_for_each_date(saved, form):
    path = saved(STATIONS.join(pd.DataFrame(VALUES, columns=DAYS.strftime(form))))
    assert_long(read_observations(path, time="date"))
    assert read_observations(path, value="rain", time="date").name == "rain"
    assert read_observations(path, select={"date": "2020-01-14"}).values.tolist() == [3, 6]
    assert read_observations(path, value=DAYS[0].strftime(form)).values.tolist() == [1, 4]
    with pytest.raises(ValueError, match="add time=date"):
        read_observations(path)


def test_a_column_for_each_year_or_month(saved):
    years = saved(STATIONS.join(pd.DataFrame(VALUES, columns=[2001, 2002, 2003])))
    assert read_observations(years, time="year").time.values.tolist() == [2001, 2002, 2003] * 2
    months = pd.date_range("2001", periods=12, freq="MS")
    path = saved(STATIONS.assign(year=2001, **dict(zip(months.strftime("%b"), range(12), strict=True))))
    for time in ("date", ["year", "month"]):
        data = read_observations(path, time=time)
        assert data.time.labels()[:12] == months.strftime("%Y-%m-%d").tolist() and data.values[11] == 11


def test_a_column_for_each_station(saved):
    path = saved(pd.DataFrame({"date": DAYS, "b": VALUES[1], "007": VALUES[0], "c": 9}))
    stations = saved(STATIONS, "stations.csv")
    assert_long(read_observations(path, value="rain", time="date", grid=stations))
    assert read_observations(path, grid=stations).undated == "date"
    assert read_observations(path, grid=stations).unplaced == 3


def test_stations_whose_ids_are_numbers(saved):
    path = saved(pd.DataFrame({"date": DAYS, 3804: VALUES[0], 3810: VALUES[1]}))
    assert_long(read_observations(path, time="date", grid=saved(STATIONS.assign(id=[3804, 3810]), "b.csv")))


def test_headings_that_are_a_spreadsheets_days(saved):
    path = saved(STATIONS.join(pd.DataFrame(VALUES, columns=[43842, 43843, 43844])))
    assert_long(read_observations(path, time="date", date_format="days since 1899-12-30"))


def geojson(path, geometries, **more):
    features = [
        {"type": "Feature", "properties": {"v": at}, "geometry": each and each.__geo_interface__}
        for at, each in enumerate(geometries)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features} | more))
    return path


def test_points_in_geojson(tmp_path):
    data = read_observations(
        geojson(tmp_path / "a.json", [shapely.Point(10, 50), None, shapely.Point(20, 60)])
    )
    assert (data.lon.tolist(), data.lat.tolist(), data.values.tolist()) == ([10, 20], [50, 60], [0, 2])
    assert data.unplaced == 1
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3035"}}
    sites = read_sites(geojson(tmp_path / "a.json", [shapely.Point(4321000, 3210000)], crs=crs))
    np.testing.assert_allclose([sites.lon, sites.lat], [[10], [52]])
    with pytest.raises(ValueError, match="feature 1 is a line"):
        read_observations(geojson(tmp_path / "a.json", [shapely.LineString([(0, 0), (1, 1)])]))


def test_polygons_are_taken_at_their_centroids(tmp_path):
    astride = shapely.box(170, 0, 180, 10) | shapely.box(-180, 0, -176, 10)
    with pytest.warns(UserWarning, match="centroid"):
        data = read_observations(geojson(tmp_path / "a.json", [shapely.box(10, 40, 20, 50), astride]))
    assert (data.lon.tolist(), data.lat.tolist()) == ([15, 177], [45, 5])


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("POINT (10 52)", {}),
        ("Point(4321000 3210000)", {"crs": 3035}),
        ("SRID=3035;POINT(4321000 3210000)", {}),
    ],
)
def test_a_column_of_wkt(saved, cell, options):
    data = read_observations(saved(pd.DataFrame({"geom": [cell, None], "v": [3, 4]})), **options)
    np.testing.assert_allclose([data.lon, data.lat, data.values], [[10], [52], [3]])
    with pytest.raises(ValueError, match="row 3 of 'geom' is no WKT"):
        read_observations(saved(pd.DataFrame({"geom": [cell, "POINT (1"], "v": [3, 4]})), **options)


def test_parquet_with_bytes_and_attributes_of_its_own(tmp_path):
    table = STATIONS.drop(columns="id").assign(v=[1, 2], blob=[b"\xff\xfe", b"\x80"])
    table.attrs = {"coordinates": "lon lat", "units": "K", "placed": "by hand"}
    table.to_parquet(tmp_path / "a.parquet")
    assert read_observations(tmp_path / "a.parquet").values.tolist() == [1, 2]
    assert read_sites(tmp_path / "a.parquet").table["blob"].tolist() == ["0xfffe", "0x80"]
