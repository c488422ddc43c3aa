import json

import numpy as np
import pytest

from sphere_dk.data.features import read_features

OCTANT = {"type": "Polygon", "coordinates": [[[0, 0], [90, 0], [90, 90], [0, 90], [0, 0]]]}


def feature(geometry=OCTANT, **properties):
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def read(tmp_path, content, encoding="utf-8"):
    text = content if isinstance(content, str) else json.dumps(content, ensure_ascii=False)
    (tmp_path / "a.json").write_bytes(text.encode(encoding))
    return read_features(tmp_path / "a.json")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_names_survive_any_encoding(tmp_path, encoding):
    found = read(tmp_path, feature(name="Åland", id="007", wet=True), encoding)
    assert found.table.to_dict("records") == [{"id": "007", "name": "Åland", "wet": "true"}]
    assert found.areas == pytest.approx([np.pi / 2])


def test_a_bare_geometry_is_one_region(tmp_path):
    assert read(tmp_path, OCTANT).geometries == [OCTANT]


def test_a_covariate_is_a_number_or_absent(tmp_path):
    features = [feature(depth="2.5", kind="bay"), feature(depth=None), feature()]
    found = read(tmp_path, {"type": "FeatureCollection", "features": features})
    assert np.array_equal(found.numbers("DEPTH"), [2.5, np.nan, np.nan], equal_nan=True)
    with pytest.raises(ValueError, match="feature 1: kind is 'bay'"):
        found.numbers("kind")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (" ", "is empty"),
        ("lon,lat", "is not GeoJSON"),
        ('{"type":\n', "not valid JSON at line 2"),
        ([1], "JSON but not GeoJSON"),
        ({"type": "FeatureCollection", "features": []}, "no features"),
        ({"type": "FeatureCollection", "features": [feature(), 3]}, "feature 2 has no geometry"),
        (feature(None), "has an area"),
        (feature({"type": "Point", "coordinates": [0, 0]}, NAME="Buoy"), r"1 \('Buoy'\) is a Point"),
        (feature({"type": "Polygon"}), "feature 1: The region's Polygon is not valid"),
        (feature({"type": "Polygon", "coordinates": [[[0, 0], [9e5, 0], [0, 9e5]]]}), "not a projection"),
    ],
)
def test_a_mistake_is_named(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content)
