"""HEALPix maps in FITS, through astropy and astropy-healpix."""

import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from astropy.io import fits
from astropy_healpix import healpix_to_lonlat

from sphere_dk.data.adapters.origin import UNSTATED, Band, Origin, check_cells, damage
from sphere_dk.data.grid import CF_ATTRIBUTES
from sphere_dk.data.names import find_name, listing

_UNSEEN = -1.6375e30
_MOST_COLUMNS = 999
# By how COORDSYS begins; the first that fits.
_FRAMES = {"G": "galactic", "EQ": "equatorial", "E": "ecliptic", "C": "equatorial", "Q": "equatorial"}
_FRAMES |= {"ICRS": "equatorial", "FK5": "equatorial"}
_AXES = {"equatorial": ("right ascension", "declination"), UNSTATED: ("longitude", "latitude")}


@dataclass(frozen=True, eq=False)
class Pixels(Origin):
    """The cards that lay out a map, and the numbers of its pixels if it lists them."""

    suffix: ClassVar[str] = ".fits"
    cards: dict[str, Any]
    listed: np.ndarray | None
    size: int
    frame: str | None

    def write(self, path: Path, bands: Iterable[Band], count: int, tags: Mapping[str, str]) -> None:
        columns = [] if self.listed is None else [fits.Column("PIXEL", "K", array=self.listed)]
        if count + len(columns) > _MOST_COLUMNS:
            raise ValueError(f"A FITS table holds {_MOST_COLUMNS} columns, not {count:,}; write a .nc file.")
        for band in bands:
            values = np.where(np.isnan(band.values), _UNSEEN, band.values)
            name = re.sub(r"\W", "_", _ascii(band.name))[-68:]
            if any(name.upper() == column.name.upper() for column in columns):
                name = f"{name[:60]}_{len(columns) + 1}"
            columns.append(fits.Column(name, "D", unit=_ascii(band.units) or None, array=values))
        table = fits.BinTableHDU.from_columns(columns)
        table.header.update(self.cards | {"BAD_DATA": _UNSEEN})
        for key, text in tags.items():
            table.header.add_comment(_ascii(f"{key}: {text}"))
        table.writeto(path)


def read(path: Path, source: Path, select: dict[str, Any]) -> xr.Dataset:
    """A variable along ``pixel`` for each column, in the map's own coordinate system."""
    with path.open("rb") as stream, warnings.catch_warnings(), damage(OSError, KeyError, fits.VerifyError):
        warnings.simplefilter("ignore")  # astropy only warns of a file that is cut short
        file = fits.open(stream, memmap=False, lazy_load_hdus=False)
        last = file.fileinfo(len(file) - 1)
        size = path.stat().st_size
        if size < last["datLoc"] + file[-1].size or (size % 2880 and size > last["datLoc"] + last["datSpan"]):
            raise ValueError("it is cut short; copy or download it again.")
        table = _table(file, select)
        cards = _cards(table.header)
        explicit = cards["INDXSCHM"] == "EXPLICIT"
        repeat = max(
            (column.format.repeat for column in table.columns if "A" not in column.format), default=1
        )
        check_cells(table.header["NAXIS2"] * repeat, "lower its NSIDE, for example with healpy's ud_grade")
        maps = {
            column.name: (np.ravel(table.data[column.name]), column)
            for column in table.columns
            if table.data[column.name].dtype.kind in "fiub"
        }
    whole = 12 * cards["NSIDE"] ** 2
    listed = maps.pop(next(iter(maps)))[0].astype(np.int64) if explicit and maps else None
    count = whole if listed is None else listed.size
    if listed is not None and ((listed < 0) | (listed >= whole)).any():
        raise ValueError(f"it lists pixels that NSIDE={cards['NSIDE']} does not have; correct its header.")
    variables = {
        name: ("pixel", _seen(values, column, table.header), {"units": column.unit} if column.unit else {})
        for name, (values, column) in maps.items()
        if values.size == count
    }
    if not variables:
        raise ValueError(f"no column has the {count:,} values that its header implies; correct its NSIDE.")
    pixels = np.arange(whole) if listed is None else listed
    angles = healpix_to_lonlat(pixels, cards["NSIDE"], order=cards["ORDERING"].lower())
    system = str(cards.get("COORDSYS", "")).upper()
    frame = next((name for start, name in _FRAMES.items() if system.startswith(start)), UNSTATED)
    titles = _AXES.get(frame, (f"{frame} longitude", f"{frame} latitude"))
    coords = {
        axis: ("pixel", angle.deg, cf | {"long_name": title})
        for (axis, cf), angle, title in zip(CF_ATTRIBUTES.items(), angles, titles, strict=True)
    }
    dataset = xr.Dataset(variables, coords)
    dataset.encoding["origin"] = Pixels(cards, listed, count, frame)
    return dataset


def _table(file: fits.HDUList, select: dict[str, Any]) -> fits.BinTableHDU:
    """The extension that holds the map. Of several, ``select`` gives up its ``hdu``: a name, or a number."""
    found = {
        str(number): hdu
        for number, hdu in enumerate(file)
        if isinstance(hdu, fits.BinTableHDU) and {"NSIDE", "ORDERING"} & set(hdu.header)
    }
    if not found:
        raise ValueError(
            "it is a FITS file without a HEALPix map, or is cut short before it; "
            "save a catalogue as CSV, and reproject an image to HEALPix."
        )
    if "hdu" in select:
        named = {hdu.name: hdu for hdu in found.values() if hdu.name} | found
        return named[find_name(select.pop("hdu"), list(named), "select")]
    if len(found) > 1:
        shown = listing(f"{number} {hdu.name}".strip() for number, hdu in found.items())
        raise ValueError(f"extensions {shown} all hold maps; choose with select={{hdu:{next(iter(found))}}}.")
    return next(iter(found.values()))


def _cards(header: fits.Header) -> dict[str, Any]:
    ordering = str(header.get("ORDERING", "")).strip().upper()
    if ordering == "NUNIQ":
        raise ValueError("it is a multi-order map; flatten it to one NSIDE.")
    if ordering not in ("RING", "NEST", "NESTED"):
        raise ValueError("its header does not say how pixels are ordered; set ORDERING to RING or NESTED.")
    nside = header.get("NSIDE")
    if type(nside) is not int or not 0 < nside <= 2**29 or nside & (nside - 1):
        raise ValueError(f"its NSIDE is {nside}; only powers of 2 are read, so correct or resample it.")
    scheme = str(header.get("INDXSCHM", "")).strip().upper()
    explicit = scheme == "EXPLICIT" or (not scheme and str(header.get("TTYPE1")).upper() == "PIXEL")
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING" if ordering == "RING" else "NESTED", "NSIDE": nside}
    if explicit:
        cards |= {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL"}
    else:
        cards |= {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "FIRSTPIX": 0, "LASTPIX": 12 * nside**2 - 1}
    return cards | {key: header[key] for key in ("COORDSYS", "EQUINOX") if key in header}


def _seen(stored: np.ndarray, column: fits.Column, header: fits.Header) -> np.ndarray:
    """Float64 values, with NaN for unseen pixels."""
    values = stored.astype(np.float64)
    null = None if column.null in (None, "") else column.null * (column.bscale or 1) + (column.bzero or 0)
    for code in (_UNSEEN, header.get("BAD_DATA")):
        if isinstance(code, int | float):
            values[np.isclose(values, code, rtol=1e-6, atol=0)] = np.nan
    if null is not None:
        values[values == null] = np.nan
    return values


def _ascii(text: str) -> str:
    """Text as a FITS header can hold it."""
    return " ".join(text.split()).encode("unicode_escape").decode()
