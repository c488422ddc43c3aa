import bz2
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sphere_dk import _extras
from sphere_dk.data import observations_from_frame, read_observations, read_sites

CLEAN = "site,lon,lat,temp\nZürich,8.5,47.25,1234.5\nLima,-77.125,-12.5,-3.25\nSuva,178.5,-18.75,0.5\n"
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("table.csv", text)
    return buffer.getvalue()


SPELLINGS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", "   ", " , ")},
    **{
        f"line end {end!r}": CLEAN.replace("\n", end)
        for end in ("\r", "\r\n", "\r\r\n", "\n\n", "\n,,,\n", ",\n")
    },
    "decimal commas": GERMAN,
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "german thousands": GERMAN.replace("1234,5", "1.234,5"),
    "spaced thousands": GERMAN.replace("1234,5", "1\u202f234,5"),
    "fortran": CLEAN.replace("1234.5", "1.2345D+03"),
    "minus sign": CLEAN.replace("-", "−"),
    "full width": CLEAN.replace("47.25", "４７．２５"),
    "title": "Heat by longitude, latitude\nMade in 2021\n\n" + CLEAN,
    "comments": "# lon, lat: degrees\n" + CLEAN.replace("Lima", "# moved, twice\nLima"),
    "commented header": "# " + CLEAN.replace(",", " "),
    "units": f"{HEADER}\n,degrees_east,degrees_north,°C\n{BODY}",
    "units of the value alone": f"{HEADER}\n,,,°C\n{BODY}",
    "footer": CLEAN + "\nSource: a survey\n",
    "totals": CLEAN + "Total,109.875,16,1231.75\n",
    "repeated header": CLEAN.replace("Lima", HEADER + "\nLima"),
    "names": "Site,Longitude (°E),LATITUDE,Temp [K]\n" + BODY,
    "long names": "site,decimalLongitude,decimalLatitude,temp\n" + BODY,
    "hemispheres": f"{HEADER}\na,8.5E,47.25 N,1234.5\nb,W77.125,12.5°S,-3.25\nc,178.5e,18.75s,0.5\n",
    "minutes": f"{HEADER}\na,8°30'E,47°15′N,1234.5\nb,77°7'30\"W,-12 30,-3.25\nc,178:30,18°45'S,0.5\n",
    "row names": '"lon" "lat" "temp"\n"1" 8.5 47.25 1234.5\n"2" -77.125 -12.5 -3.25\n"3" 178.5 -18.75 0.5\n',
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "données ${HOME}, $x [1].dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def assert_clean(read):
    assert read.lon.tolist() == [8.5, -77.125, 178.5]
    assert read.lat.tolist() == [47.25, -12.5, -18.75]
    assert (read.values if hasattr(read, "values") else read.columns["temp"]).tolist() == [1234.5, -3.25, 0.5]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_numbers(saved, spelling):
    path = saved(SPELLINGS[spelling])
    assert_clean(read_observations(path))
    assert_clean(read_sites(path, columns=["temp"]))


def test_parquet(saved):
    pytest.importorskip("pyarrow")
    assert_clean(read_observations(saved(pd.read_csv(io.StringIO(CLEAN)).set_index("lon").to_parquet())))


def test_excel_finds_the_sheet_below_a_title(tmp_path):
    pytest.importorskip("openpyxl")
    frame = pd.read_csv(io.StringIO(CLEAN))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="data", startrow=2, startcol=1, index=False)
        book.sheets["data"]["A1"] = "A survey"
    assert_clean(read_observations(tmp_path / "a.xlsx"))
    with pd.ExcelWriter(tmp_path / "a.xlsx", mode="a") as book:
        frame.assign(temp=1).to_excel(book, sheet_name="other")
    with pytest.raises(ValueError, match=r"select={sheet:data}"):
        read_observations(tmp_path / "a.xlsx")
    assert_clean(read_observations(tmp_path / "a.xlsx", select={"sheet": "data"}))


def test_an_absent_extra_is_named(saved, monkeypatch):
    monkeypatch.setattr(_extras, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match=r"pip install 'sphere-dk\[parquet\]'"):
        read_observations(saved(b"PAR1\x15\x04"))


def test_units_and_odd_names(saved):
    assert read_observations(saved(SPELLINGS["units"])).units == "°C"
    read = read_observations(saved(SPELLINGS["names"]), value="temp")
    assert (read.name, read.units) == ("Temp", "K")
    assert_clean(read_observations(saved('site,lon,lat,"${é}, $x"\n' + BODY), value="${é}, $x"))
    assert read_observations(saved("Longitude (°W),lat,v\n97.5,30,1\n")).lon.tolist() == [-97.5]


def test_overrides_name_unknown_and_absent_headers(saved):
    assert_clean(read_observations(saved("A title\nsite,a,b,temp\n" + BODY), lon="a", lat="b"))
    assert_clean(read_observations(saved(BODY), lon=2, lat=3))
    with pytest.warns(UserWarning, match="as degrees"):
        assert_clean(read_observations(saved("site,X,Y,temp\n" + BODY)))


def test_rows_without_coordinates_are_counted_or_kept(saved):
    path = saved("id,lon,lat,v\n001,,,5\n007,10,20,NA\n#12,30,40,2\nlast,,,\n")
    read = read_observations(path)
    assert read.unplaced == 2
    np.testing.assert_array_equal(read.values, [np.nan, 2])
    sites = read_sites(path)
    np.testing.assert_array_equal(sites.lat, [np.nan, 20, 40, np.nan])
    assert sites.table["id"].tolist() == ["001", "007", "#12", "last"]
    assert sites.table["v"].tolist() == ["5", "NA", "2", ""]
    assert read_sites(saved("lon,lat,name\n,,Atlantis\n1,2,Accra\n")).lon.size == 2


def test_a_code_is_named_then_dropped_or_kept(saved):
    path = saved("lon,lat,v\n-99,30,1\n-98,31,-99\n-97,32,3\n-96,-99,4\n")
    read = read_observations(path, missing=-99)
    np.testing.assert_array_equal(read.values, [1, np.nan, 3])
    assert read.lon[0] == -99  # a real place
    path = saved("lon,lat,v\n1,2,1\n3,4,-999\n5,6,3\n")
    assert read_observations(path, missing=[]).values[1] == -999
    assert (
        read_observations(saved("lon,lat,v\n1,2,-4000\n3,4,-999\n5,6,-20\n7,8,999\n9,9,2\n")).values[1]
        == -999
    )
    assert np.isnan(read_observations(saved("lon,lat,v\n1,2,Trace\n3,4,5\n"), missing="trace").values[0])


def test_the_coordinates_settle_a_doubtful_mark(saved):
    assert read_observations(saved("lon;lat;v\n1,5;2,5;1.234\n3;4;987\n")).values.tolist() == [1234, 987]
    assert read_observations(saved("lon;lat;v\n1,5;2,5;1,234\n")).values.tolist() == [1.234]
    assert read_observations(saved('lon,lat,v\n1.5,2.5,"1,234"\n')).values.tolist() == [1234]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%Y%m%d", "%Y-%m-%dT%H:%MZ"],
)
def test_rows_are_selected_by_date(saved, form):
    days = pd.to_datetime(["2020-01-02", "2020-02-01", "2020-02-20"])
    path = saved("lon,lat,date,v\n" + "".join(f"1,2,{day:{form}},{v}\n" for v, day in enumerate(days)))
    assert read_observations(path, select={"date": "2020-02"}).values.tolist() == [1, 2]
    assert read_observations(path, select={"date": "2 Jan 2020"}).values.tolist() == [0]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no rows"),
        (CLEAN, {"value": "sst"}, "no 'sst'; for value= choose from site, lon, lat, temp"),
        (CLEAN, {"value": "site"}, "row 2 of 'site' holds 'Zürich'"),
        (CLEAN, {"select": {"site": "Oslo"}}, "select= can take Zürich, Lima, Suva"),
        (CLEAN, {"select": "Oslo"}, "select= takes"),
        ("lon,lat,a,b\n1,2,3,4\n", {}, "value= from a, b"),
        ("lon,lat,a,a\n1,2,3,4\n", {"value": "a"}, "unique"),
        ("a,b,c\n1,2,3\n", {}, "among a, b, c; name them with lon= and lat="),
        ("lon,start_lat,end_lat\n1,2,3\n", {}, "start_lat, end_lat; choose one with lat="),
        ("lon,lat,v\n100,120,3\n", {}, "120° is outside"),
        ("lon,lat,v\n30,120,3\n", {}, "swapped"),
        ("lon,lat,v\n500000,4000000,3\n", {}, "metres"),
        ("lon,lat,v\n45N,12W,3\n", {}, "not a longitude.*lon="),
        ("lon,lat,v\n1,-999,3\n1,2,3\n", {}, "missing=-999"),
        ("lon,lat,v\n1,2,-999\n3,4,5\n5,6,7\n", {}, "missing=-999"),
        ("lon,lat,v\n1,2,-999\n3,4,5\n5,6,1e20\n", {"missing": -999}, r"missing=\[-999,1e\+20\]"),
        ("lon,lat,v\n1,2,inf\n", {}, "infinite"),
        ("lon,lat,v\n1,2,NA\n", {"value": "v"}, "every value"),
        ('lon,lat,v\n1,2,"1,234"\n', {}, "decimals or thousands"),
        ("lon,lat,v\n1,2,3\n1,2,3,5\n", {}, "line 3 has more"),
        ("lon lat v w\n1 2 3 4\n1 2 4\n", {}, "line 3 has fewer"),
        ('lon,lat,v\n1,2,3\n1,2,"3\n4,5,6\n', {}, "row 3 of 'v' holds '\"3'"),
        ('lon,lat,v\n1,2,3\n1,"2\n4\n', {}, "line 3 is never closed"),
        ("lon,lat,v,d\n1,2,3,01/02/2020\n", {"select": {"d": "2020-02"}}, "day or month first"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "cut short"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", {}, "not a text table"),
    ],
)
def test_refusals_name_the_file_and_the_cause(saved, content, options, message):
    path = saved(content)
    with pytest.raises(ValueError, match=message) as caught:
        read_observations(path, **options)
    assert str(caught.value).startswith(str(path))
    assert "\n" not in str(caught.value)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(ValueError, match=r"absent\.csv: there is no such file"):
        read_observations(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="folder"):
        read_sites(tmp_path)


def test_a_frame_in_memory_is_left_unchanged():
    frame = pd.DataFrame({"Lat": [1, 2], "Long": [3, 4], 7: pd.array([5, None], "Int64"), "w": [True, False]})
    before = frame.copy()
    read = observations_from_frame(frame, columns="w")
    np.testing.assert_array_equal([read.lon, read.values, read.columns["w"]], [[3, 4], [5, np.nan], [1, 0]])
    pd.testing.assert_frame_equal(frame, before)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    rows=st.lists(
        st.tuples(st.floats(-180, 360), st.floats(-90, 90), st.floats(-50, 50)), min_size=1, max_size=6
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    digits=st.integers(0, 6),
    order=st.permutations(range(3)),
)
def test_random_tables_read_back(tmp_path_factory, rows, marks, digits, order):
    cells = [["lon", "lat", "v"], *([f"{x:.{digits}f}".replace(".", marks[1]) for x in row] for row in rows)]
    path = tmp_path_factory.getbasetemp() / "random.txt"
    path.write_text("\n".join(marks[0].join(row[i] for i in order) for row in cells))
    read = read_observations(path)
    np.testing.assert_allclose(np.c_[read.lon, read.lat, read.values], rows, atol=0.51 * 10.0**-digits)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(
    spelling=st.sampled_from([text for text in SPELLINGS.values() if isinstance(text, str)]),
    edits=st.lists(st.tuples(st.integers(0, 90), st.text(',;"\n\t #-.°1eN', max_size=4)), max_size=4),
)
def test_damaged_tables_give_numbers_or_one_line(tmp_path_factory, spelling, edits):
    for place, text in edits:
        spelling = spelling[:place] + text + spelling[place + 2 :]
    path = tmp_path_factory.getbasetemp() / "damaged.txt"
    path.write_bytes(spelling.encode())
    try:
        read = read_observations(path)
    except ValueError as error:
        assert "\n" not in str(error)
    else:
        assert read.lon.shape == read.values.shape and np.abs(read.lat).max() <= 90
