"""Which column or variable is meant: the one asked for, or the coordinates by their usual names."""

import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

AXES = {"lon": "longitude", "lat": "latitude"}
# Words that mark a coordinate even within a longer name, such as nav_lat or decimalLatitude.
_WORDS = {
    "lon": {"lon", "lng", "longitude", "longitud", "longitudine", "längengrad", "laengengrad"},
    "lat": {"lat", "latitude", "latitud", "latitudine", "breitengrad"},
}
# Words that do so only alone: "long term mean" is no longitude.
_NAMES = {
    "lon": {"long", "lons", "longitudes", "xlon", "xlong", "londd", "länge", "laenge", "经度", "経度"},
    "lat": {"lats", "latitudes", "xlat", "ylat", "latdd", "breite", "纬度", "緯度"},
}
# WRF adds _M for the centres of cells, and _U, _V or _C for their sides and corners.
_WRF = {"lon": "xlong", "lat": "xlat"}
_FILLER = {"°", "deg", "degree", "degrees", "dd", "dec", "decimal", "wgs", "n", "e", "north", "east"}
_LETTERS = {"lon": "x", "lat": "y"}
_PLANE = {
    "lon": {"x", "xc", "easting", "eastings", "east", "rlon", "xcoord", "rechtswert", "utmx", "utme"},
    "lat": {"y", "yc", "northing", "northings", "north", "rlat", "ycoord", "hochwert", "utmy", "utmn"},
}
_PLANE_FILLER = {"utm", "coord", "coordinate", "point", "proj", "m", "km"}
# Words in the names of variables that are seldom what is to be mapped.
_BESIDE = {"id", "index", "station", "site", "code", "year", "month", "day", "date", "time", "qc", "flag"}
_BESIDE |= {"mask", "err", "error", "depth", "elev", "elevation", "altitude", "height", "pres"}
# How sure a name is, best first.
USUAL, PART, LETTER = range(3)
# Enough to show what a file holds, and still one line.
_MAX_LISTED = 30


class NothingFound(ValueError):
    """Sound data with no values to read: a mistake in a whole file, but not in one part of many."""


class Choice(ValueError):
    """A refusal that some ``options`` are likely to settle, which ``inspect`` goes on to try."""

    def __init__(self, message: str, **options: Any) -> None:
        super().__init__(message)
        self.options = options


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Give every failure as one line that starts with the file."""
    try:
        yield
    except ValueError as error:
        text = " ".join(str(error).replace(f"{path} ", "it ", str(error).startswith(str(path))).split())
        named = error if isinstance(error, NothingFound | Choice) else ValueError()
        named.args = (f"{path}: {text}",)
        raise named from None
    except (OSError, RuntimeError) as error:  # netCDF4 reports a damaged chunk as a RuntimeError
        cause = " ".join(str(getattr(error, "strerror", None) or error).split())
        raise ValueError(f"{path}: it cannot be read ({cause}); check the file.") from error


def no_values(name: str, where: str | None) -> NothingFound:
    """The error for a variable of which nothing is left."""
    if where is not None:
        return NothingFound(f"every value of {name!r} is missing or fails where=; loosen it.")
    return NothingFound(f"every value of {name!r} is missing; choose another with value= or select=.")


def listing(names: Iterable[Any], most: int = _MAX_LISTED) -> str:
    """Names for a message, the middle left out if there are more than ``most``."""
    shown = [str(name) for name in names]
    if len(shown) > most:
        shown = [*shown[: most - 1], "...", shown[-1]]
    return ", ".join(shown) or "none"


def split_units(name: str) -> tuple[str, str | None]:
    """``"depth (m)"`` as ``("depth", "m")``."""
    found = re.fullmatch(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]", name.strip())
    return (found[1], found[2].strip() or None) if found else (name.strip(), None)


def matches(wanted: Any, names: Sequence[str]) -> list[str]:
    """The names that equal ``wanted``: exactly, or else but for case and spacing, or else but for units."""
    folded = _fold(str(wanted))
    return (
        [name for name in names if name == str(wanted)]
        or [name for name in names if _fold(name) == folded]
        or [name for name in names if _fold(split_units(name)[0]) == folded]
        or _in_groups(str(wanted), names)
    )


def _in_groups(wanted: str, names: Sequence[str]) -> list[str]:
    """A path such as ``day/temp``, whose variable is ``day.temp`` only if another group has a ``temp`` too."""
    flat = wanted.strip("/").replace("/", ".")
    leaf = wanted.rpartition("/")[2]
    found = [name for name in names if f".{name}".endswith(f".{flat}")]
    alone = not any(name.endswith(f".{leaf}") for name in names)
    return found or [name for name in names if name == leaf and alone]


def stated_units(wanted: Any, names: Sequence[str]) -> tuple[Any, str | None]:
    """An option such as ``"RA (hours)"`` as a name and units, unless a column is called just that."""
    return (wanted, None) if matches(wanted, names) else split_units(str(wanted))


def words_of(text: str) -> list[str]:
    """The lower-case words of a name or of units: ``degreesS`` has two, ``degrees`` one."""
    return re.findall(r"[^\W\d_]+|°", _fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text.replace("º", "°"))))


def find_name(wanted: Any, names: Sequence[str], option: str) -> str:
    """The one name that the user's ``option`` means."""
    found = matches(wanted, names)
    if not found:
        raise ValueError(f"there is no {str(wanted)!r}; for {option}= choose from {listing(names)}.")
    if len(found) > 1:
        raise ValueError(f"{str(wanted)!r} could be any of {listing(found)}; give {option}= a unique name.")
    return found[0]


def only_value(candidates: Sequence[str], compared: Sequence[str] = (), dates: Sequence[str] = ()) -> str:
    """The variable to read when ``value=`` is not given: the only one, or the only one not ``compared``."""
    others = [name for name in candidates if name not in compared]
    if len(candidates) > 1 and len(others) == 1:
        warnings.warn(
            f"Reading {others[0]!r}, which where= does not name; set value= to confirm or change this.",
            stacklevel=2,
        )
        return others[0]
    if not candidates:
        raise ValueError("it holds no numbers besides the coordinates; name the variable with value=.")
    if len(candidates) > 1:
        likeliest = min(candidates, key=lambda name: (name in dates, bool(_BESIDE & set(words_of(name)))))
        raise Choice(
            f"it holds several variables; choose one with value= from {listing(candidates)}.", value=likeliest
        )
    return candidates[0]


def coordinate_rank(name: str, axis: str) -> int | None:
    """How surely ``name`` is the ``"lon"`` or ``"lat"`` axis; None if it is not."""
    words = set(words_of(split_units(name)[0])) - _FILLER
    if (len(words) == 1 and words <= _WORDS[axis] | _NAMES[axis]) or words == {_WRF[axis], "m"}:
        return USUAL
    if words & {*_WORDS[axis], _WRF[axis]}:
        return PART
    return LETTER if _fold(name) in (_LETTERS[axis], f"point_{_LETTERS[axis]}") else None


def best_named(names: Sequence[str], axis: str, worst: int = LETTER) -> list[str]:
    """Those of ``names`` that are most surely the axis."""
    ranks = [coordinate_rank(name, axis) for name in names]
    best = min((rank for rank in ranks if rank is not None), default=worst)
    return [name for name, rank in zip(names, ranks, strict=True) if rank == min(best, worst)]


def plane_named(names: Sequence[str], axis: str) -> list[str]:
    """Those of ``names`` that are most surely the x (for ``"lon"``) or the y of a projection."""
    words = {name: set(words_of(split_units(name)[0])) - _PLANE_FILLER for name in names}
    alone = [name for name in names if len(words[name]) == 1 and words[name] <= _PLANE[axis]]
    return alone or [name for name in names if words[name] & {"easting" if axis == "lon" else "northing"}]


def axis_names(
    names: Sequence[str], lon: str | None, lat: str | None, guess: Callable[[str], list[str]]
) -> list[list[str]]:
    """For each axis, the names that its option matches, or without one those that ``guess`` gives for it."""
    given = zip(AXES, (lon, lat), strict=True)
    return [
        guess(axis) if name is None else matches(stated_units(name, names)[0], names) for axis, name in given
    ]


def only_coordinate(found: Sequence[str], names: Sequence[str], axis: str) -> str:
    """The single candidate for an axis, out of all ``names``."""
    if not found and (plane := plane_named(names, axis)):
        raise ValueError(
            f"no {AXES[axis]} found among {listing(names)}; if {plane[0]!r} is projected, say how with crs=, "
            "as in crs=EPSG:3035, or else name them with lon= and lat=."
        )
    if not found:
        raise ValueError(
            f"no {AXES[axis]} found among {listing(names)}; name them with lon= and lat=, or their file with grid=."
        )
    if len(found) > 1:
        raise ValueError(f"the {AXES[axis]} could be any of {listing(found)}; choose one with {axis}=.")
    return found[0]


def as_list(option: Any) -> list[Any]:
    """An option that takes none, one or several entries."""
    if option is None:
        return []
    return list(option) if isinstance(option, Iterable) and not isinstance(option, str) else [option]


def as_option(names: Sequence[str]) -> str:
    """One name, or several in brackets, as ``time=`` takes them in text."""
    return names[0] if len(names) == 1 else f"[{','.join(names)}]"


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
