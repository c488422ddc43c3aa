"""A known table, written as people write it, comes back with every value at its place."""

import csv
import io

import numpy as np
import pytest

from sphere_dk.data import read_observations, read_sites


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.txt").write_bytes(text.encode(encoding))
        return tmp_path / "table.txt"

    return save


def rows_of(read):
    return np.c_[read.lon, read.lat, read.values]


@pytest.mark.parametrize(
    "units",
    ["degrees", "Degrees", "DEGREES", "degs", "deg", "°", "decimal degrees", "S negative", "deg min s"],
)
def test_plain_degrees_count_north(saved, units):
    for header in (f"Longitude ({units}),Latitude ({units}),v", f"lon,lat,v\n{units},{units},K"):
        assert rows_of(read_observations(saved(f"{header}\n40,35,1\n"))).tolist() == [[40, 35, 1]]


@pytest.mark.parametrize(
    "header",
    [
        "lon (°W),lat (°S)",
        "lon [degreesW],lat [degreeS]",
        "lon (decimal degrees west),lat (deg. S)",
        "Longitude °W,Latitude °S",
        "lon_deg_west,lat_deg_south",
    ],
)
def test_degrees_west_and_south_are_negated(saved, header):
    assert rows_of(read_observations(saved(f"{header},v\n40,35,1\n"))).tolist() == [[-40, -35, 1]]


def test_a_name_that_hints_at_a_hemisphere_must_be_settled(saved):
    path = saved("lon_w,lat,v\n40,35,1\n")
    with pytest.raises(ValueError, match=r"lon=lon_w \(deg W\)"):
        read_observations(path)
    assert read_observations(path, lon="lon_w (deg W)").lon == -40
    assert read_observations(path, lon="lon_w (deg E)").lon == 40
    assert read_observations(saved("lon_w,lat,v\n-40,35,1\n")).lon == -40


@pytest.mark.parametrize(
    "text",
    [
        "lat,NS,lon,EW,v\n0.5,S,77.25,W,1\n47.75,N,8.5,E,2\n",
        "lat_deg,lat_min,lon_deg,lon_min,v\n-0,30,-77,15,1\n47,45,8,30,2\n",
        "LatDeg,LatMin,LatSec,H,LonDeg,LonMin,H2,v\n0,29,60,S,77,15,W,1\n47,45,0,N,8,30,E,2\n",
        "lat_rad,lon_rad,v\n-0.00872664626,-1.34826684717,1\n0.83339471783,0.14835298642,2\n",
        "lat,lat_min,lon,wind,v\n-0.5,-1,-77.25,W,1\n47.75,47,8.5,W,2\n",
        "lat,lon,v\n-0d30m00s,77d15mW,1\n47d45m00s,8d30m00sE,2\n",
    ],
)
def test_a_coordinate_in_several_columns_or_other_units(saved, text):
    read = read_observations(saved(text), value="v")
    np.testing.assert_allclose(rows_of(read), [[-77.25, -0.5, 1], [8.5, 47.75, 2]])


@pytest.mark.parametrize(
    ("name", "cell", "option"),
    [
        ("RA", "01:30:36", "RA"),
        ("RAJ2000", "01 30 36.0", "RAJ2000"),
        ("Right Ascension (J2000)", "1:30.6", "right ascension"),
        ("a", "1h30m36s", "a"),
        ("RA (h)", "1.51", "RA"),
        ("ra_hours", "1.51", "ra_hours"),
        ("RA", "1.51", "RA (hours)"),
        ("RA", "22.65", "RA (deg)"),
        ("RAdeg", "22.65", "RAdeg"),
        ("RA", "22°39'", "RA"),
        ("RA (deg)", "22:39:00", "RA"),
        ("lon", "22:39:00", "lon"),
    ],
)
def test_right_ascension(saved, name, cell, option):
    read = read_observations(saved(f"{name};Dec;mag\n{cell};-00:30:00;5\n"), lon=option, lat="Dec")
    np.testing.assert_allclose(rows_of(read), [[22.65, -0.5, 5]])


def test_decimal_hours_need_saying(saved):
    with pytest.raises(ValueError, match=r"hours or degrees.*lon=ra \(hours\)"):
        read_observations(saved("ra,dec,v\n1.5,3,1\n23,4,2\n"), lon="ra", lat="dec")
    assert read_observations(saved("ra,dec,v\n1.5,3,1\n230,4,2\n"), lon="ra", lat="dec").lon[0] == 1.5


@pytest.mark.parametrize("slip", ["40033,35", "40,35494", "40,135"])
def test_one_slip_is_named_by_its_row(saved, slip):
    with pytest.raises(ValueError, match=r"\(row 4\); ") as caught:
        read_observations(saved(f"lon,lat,v\n,,0\n110,20,1\n{slip},2\n30,40,3\n"))
    assert "metres" not in str(caught.value)


def test_a_slip_that_could_be_a_longitude_gets_a_warning(saved):
    with pytest.warns(UserWarning, match="row 3 is 512°"):
        read_observations(saved("lon,lat,v\n1.1,20,1\n512,21,2\n0.3,22,3\n"))


def test_rows_whose_date_cannot_be_read_are_counted(saved):
    path = saved("lon,lat,day,v\n1,2,2020-10-01,1\n1,2,2. Okt 2020,2\n1,2,NA,3\n")
    with pytest.warns(UserWarning, match="1 rows are left out.*row 3"):
        read_observations(path, select={"day": "2020-10"})


@pytest.mark.parametrize("delimiter", "\t,;|")
@pytest.mark.parametrize("seed", range(8))
def test_stray_quotes_lose_no_row(saved, delimiter, seed):
    rng = np.random.default_rng(seed)
    notes = rng.choice(['"Long Point', 'ledge 12"', '"', "shore", "shore", "bay"], (12, 2)).tolist()
    lines = [["a", "lon", "lat", "v", "b"], *([a, n, 2 * n, 3 * n, b] for n, (a, b) in enumerate(notes))]
    path = saved("".join(delimiter.join(map(str, line)) + "\n" for line in lines))
    np.testing.assert_array_equal(rows_of(read_observations(path, value="v")), np.outer(range(12), [1, 2, 3]))
    assert read_sites(path).table[["a", "b"]].to_numpy().tolist() == notes


@pytest.mark.parametrize("delimiter", "\t,;")
@pytest.mark.parametrize("seed", range(8))
def test_true_quotes_keep_their_lines_and_delimiters(saved, delimiter, seed):
    rng = np.random.default_rng(seed)
    notes = rng.choice(["a\nb", 'a "b"\n\nc', "a,b;c\td", '12"', '"', "bay"], (12, 2)).tolist()
    text = io.StringIO()
    lines = [["a", "lon", "lat", "v", "b"], *([a, n, 2 * n, 3 * n, b] for n, (a, b) in enumerate(notes))]
    csv.writer(text, delimiter=delimiter).writerows(lines)
    sites = read_sites(saved(text.getvalue()))
    assert sites.lon.tolist() == list(range(12))
    assert sites.table[["a", "b"]].to_numpy().tolist() == notes


def spelled_angle(degrees, sides, style):
    side = sides[int(degrees < 0)]
    sign = "-" * int(degrees < 0)
    minutes, seconds = divmod(round(abs(degrees) * 3600), 60)
    whole, minutes = divmod(minutes, 60)
    return [
        f"{degrees:.4f}",
        f"{degrees:+.6E}",
        f"{abs(degrees):.4f}{side}",
        f"{side} {abs(degrees):.4f}°",
        f"{sign}{whole}:{minutes:02}:{seconds:02}",
        f"{whole}°{minutes}'{seconds}\"{side}",
        f"{sign}{whole}d{minutes}m{seconds}s",
    ][style]


@pytest.mark.parametrize("seed", range(60))
def test_a_known_table_in_random_spellings(saved, seed):
    rng = np.random.default_rng(seed)
    # Half of the tables lie in one quadrant, where no sign gives a misreading away.
    truth = rng.uniform(np.array([-180, -90, -5000]) * (seed % 2), [180, 90, 5000], (6, 3)).round(2)
    delimiter, mark = rng.choice([",.", ";.", ";,", "\t.", "\t,", "|.", ",,"])
    style = rng.integers(7)
    units = rng.choice(["", " (degrees)", " [deg]", "_deg", " (°)", " (decimal degrees)"])
    case = rng.choice([str.lower, str.upper, str.title])
    names = rng.choice(["lon lat", "longitude latitude", "lng lat", "site_lon site_lat"]).split()
    header = [*(case(name + units) for name in names), "temp", "site"]
    grouped = rng.choice(["", ","])
    marks = str.maketrans(".,", ",." if mark == "," else ".,")
    rows = [
        [spelled_angle(lon, "EW", style), spelled_angle(lat, "NS", style), f"{value:{grouped}.2f}"]
        for lon, lat, value in truth
    ]
    rows = [[*(cell.translate(marks) for cell in row), 'Côte, 12"'] for row in rows]
    order = rng.permutation(4)
    text = io.StringIO()
    text.write(rng.choice(["", "A survey\n\n", "# lon and lat in degrees\n"]))
    writer = csv.writer(
        text, delimiter=delimiter, quoting=rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]).item()
    )
    writer.writerows([row[at] for at in order] for row in [header, *rows])
    text.write(rng.choice(["", "\nSource: a survey\n"]))
    path = saved(text.getvalue(), rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    np.testing.assert_allclose(rows_of(read_observations(path)), truth, atol=1e-6)


def test_fixed_width_with_a_rule(tmp_path):
    lines = ["Stations", "site       qc   lon  lat    t", "---------- -- ----- ---- ----"]
    lines += ["Cape Horn   1 -67.3  -56  5.5", "Oslo           10.7   60  7.0", ""]
    (tmp_path / "ruled.txt").write_text("\n".join(lines))
    read = read_observations(tmp_path / "ruled.txt", value="t")
    assert [read.lon.tolist(), read.lat.tolist(), read.values.tolist()] == [
        [-67.3, 10.7],
        [-56, 60],
        [5.5, 7],
    ]
