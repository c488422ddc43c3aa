"""Delimited text as a DataFrame: its encoding, delimiter, header and row of units."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sphere_dk.data.dates.spelling import readings
from sphere_dk.data.names import axis_names, best_named, matches, plane_named
from sphere_dk.data.options import Options
from sphere_dk.data.tables.cells import MISSING_WORDS
from sphere_dk.data.tables.quotes import without_stray_quotes
from sphere_dk.data.tables.ruled import with_tabs

# Spaces come last: they also occur inside the cells of every other kind of table.
_DELIMITERS = ("\t", ";", ",", "|", " ")
# The header must lie within this many lines; archives put a few hundred lines of metadata above it.
_SAMPLE_LINES = 1000
# Enough rows to meet a number in a column with gaps.
_ROWS_BELOW_UNITS = 20
_COMMENTS = ("#", "%", "//", "!")
_NUMERIC = re.compile(
    r"['\s]*[nsewNSEW]?\s*[+−–-]?[.,]?\d(?:\d*[hHʰd°] ?\d[\d.]*[mᵐ])?[\d\s.,:°º˚'′’\"″”eEdDgnswNSWˢ+-]*|\d+\.\d+ ?h"
)
_SUMMARY = re.compile(r"(grand )?totals?:?|(sum|summe|mean|average):?", re.IGNORECASE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    names: list[str]
    units: dict[str, str]
    start: int  # lines before the first row of data
    places: Sequence[int] = ()  # the columns of the coordinates, if known


def decode(raw: bytes) -> str:
    """Text with plain line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    head = raw[:4096]
    # UTF-16 without a mark shows as a zero byte beside every digit.
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    if "\x00" in text or re.search("[\x01-\x08]", text[:4096]):
        raise ValueError("it is not a text table, NetCDF, Zarr, Parquet or Excel (.xlsx) file; convert it.")
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def has_coordinates(text: str, lon: str | None, lat: str | None) -> bool:
    """Whether the text has a header that names both coordinates."""
    return _named_layout(_sample(text), lon, lat) is not None


def header_lines(text: str, options: Options) -> int:
    """How many lines lie above the first row of data."""
    lines = _sample(text)
    return (_named_layout(lines, options.lon, options.lat) or _unnamed_layout(lines)).start


def parse_table(text: str, options: Options, as_text: bool) -> pd.DataFrame:
    """The table in ``text``, indexed by line number, with a row of units in ``attrs["units"]``.

    Columns of plain numbers are parsed, unless they are ids or times, or ``as_text`` asks for every cell as it
    was written.
    """
    text = with_tabs(text)
    lines = _sample(text)
    layout = _named_layout(lines, options.lon, options.lat) or _unnamed_layout(lines)
    delimiter = layout.delimiter
    names = layout.names
    body = text[sum(len(line) + 1 for line in lines[: layout.start]) :]
    body = without_stray_quotes(body, delimiter, len(names), lambda cells: _is_row(cells, layout))
    body = _without_notes(body, layout)
    rows = [_split(line, delimiter) for line in _sample(body)]
    # Beside decimal commas, 1.234 may be a thousand and more, which only its text can show.
    as_text = as_text or any(re.fullmatch(r"[^,]*\d,\d[^,]*", cell) for row in rows for cell in row)
    # Whole degrees beside a column of minutes may be -0, whose sign an integer loses.
    as_text = as_text or any(re.fullmatch("-0+", cell) for row in rows for cell in row)
    width = max([len(names), *map(len, rows)])
    # The id 1.10 is not 1.1, and among words NA may be the North Atlantic.
    spelled = {
        name for wanted in (options.groups, *options.time_names(names)) for name in matches(wanted, names)
    }
    numeric = [
        at
        for at in range(width)
        if not as_text
        and spelled.isdisjoint(names[at : at + 1])
        and any(_has_numbers(row, [at]) for row in rows)
    ]
    frame = _read(body, layout, width, numeric)
    frame.index += layout.start + 1
    empty = frame.isna()
    surplus = ~empty.iloc[:, len(names) :].all(axis=1)
    if surplus.any():
        raise _ragged(surplus.idxmax(), "more")
    blank = empty.all(axis=1)
    # Between spaces an empty cell cannot be seen, and the cells after it would shift left.
    if delimiter == " " and (short := empty[len(names) - 1] & ~blank).any():
        raise _ragged(short.idxmax(), "fewer")
    frame = frame.loc[~blank].iloc[:, : len(names)].set_axis(names, axis=1)
    frame.attrs["units"] = layout.units
    return frame


def _read(body: str, layout: _Layout, width: int, numeric: list[int]) -> pd.DataFrame:
    words = {form for word in MISSING_WORDS for form in (word, word.upper())} | {"NaN"}
    options: dict[str, Any] = {
        "sep": r"\s+" if layout.delimiter == " " else layout.delimiter,
        "dtype": dict.fromkeys(set(range(width)) - set(numeric), str),
        "na_values": {
            at: words if at in numeric and layout.delimiter != " " else [""] for at in range(width)
        },
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                io.BytesIO(body.encode()),
                header=None,
                names=range(width),
                index_col=False,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                **options,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        if found := re.search(r"in line (\d+), saw", str(error)):
            raise _ragged(int(found[1]) + layout.start, "more") from None
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            line = int(found[1]) + layout.start + 1
            raise ValueError(f"a quote opened on line {line} is never closed; correct it.") from None
        raise ValueError(f"it cannot be read as a table: {error}") from None


def _ragged(line: int, how: str) -> ValueError:
    return ValueError(
        f"line {line} has {how} cells than the header; quote cells that hold the delimiter, "
        "and write NA for empty ones."
    )


def _sample(text: str) -> list[str]:
    return text[: 2000 * _SAMPLE_LINES].split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _named_layout(lines: list[str], lon: str | None, lat: str | None) -> _Layout | None:
    """The layout under which a line names both coordinates, and numbers follow below them."""
    for delimiter in _DELIMITERS:
        header: tuple[int, list[str], list[int]] | None = None
        for number, line in enumerate(lines):
            cells = _split(line, delimiter)
            if header and not line.startswith("# ") and _has_numbers(cells, header[2]):
                return _below_header(lines, delimiter, *header)
            if len(cells) < 2 or sum(map(_is_numeric, cells[:4])) > 2:
                continue
            if line.startswith(_COMMENTS):  # NumPy and GMT write the header as a comment
                cells = _split(re.sub(r"^[#%/!]+ *(?=\w|\")", "", line), delimiter)
            places = _coordinate_places(cells, lon, lat)
            # A title may mention both coordinates too, but the header comes after it.
            if places and (
                not header or _is_comment(lines[header[0]]) or _filled(cells) >= _filled(header[1])
            ):
                header = (number, cells, places)
    return None


def _is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENTS)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _has_numbers(cells: list[str], places: list[int]) -> bool:
    return max(places) < len(cells) and all(_is_numeric(cells[place]) for place in places)


def _is_row(cells: list[str], layout: _Layout) -> bool:
    """Whether there is a cell for each column, with numbers or nothing for the coordinates."""
    if len(cells) < len(layout.names) or any(cells[len(layout.names) :]):
        return False
    coordinates = [cells[place] for place in layout.places]
    sound = all(_is_numeric(cell) or cell.lower() in MISSING_WORDS for cell in coordinates)
    return sound and any(map(_is_numeric, cells))


def _coordinate_places(cells: list[str], lon: str | None, lat: str | None) -> list[int] | None:
    found = axis_names(cells, lon, lat, lambda axis: best_named(cells, axis) or plane_named(cells, axis))
    if not all(found) or found[0][0] == found[1][0] or any(_is_numeric(names[0]) for names in found):
        return None
    return [cells.index(names[0]) for names in found]


def _below_header(lines: list[str], delimiter: str, at: int, names: list[str], places: list[int]) -> _Layout:
    """Step over the rules and the row of units between the header and the data."""
    units: dict[str, str] = {}
    start = at + 1
    for line in lines[start:]:
        cells = _split(line.lstrip("#"), delimiter)
        if re.search(r"[^\s,;|=+-]", line):
            following = [_split(row, delimiter) for row in lines[start + 1 : start + 1 + _ROWS_BELOW_UNITS]]
            if units or not _is_units(cells, places, following):
                break
            if len(cells) == len(names) or not _is_comment(line):
                units = {
                    name: re.sub(r"^[(\[](.*)[)\]]$", r"\1", c) for name, c in zip(names, cells, strict=False)
                }
        start += 1
    first = lines[start] if start < len(lines) else ""
    # R's write.table gives its quoted row names no heading.
    if re.match(r'"1"', first) and len(_split(first, delimiter)) == len(names) + 1:
        names = ["", *names]
    while not names[-1] and not any(any(_split(line, delimiter)[len(names) - 1 :]) for line in lines[start:]):
        names = names[:-1]
    return _Layout(delimiter, names, units, start, places)


def _is_units(cells: list[str], places: list[int], following: list[list[str]]) -> bool:
    if any(_is_numeric(cell) and cell != "1" for cell in cells):  # 1 is the unit of a ratio
        return False
    coordinates = [cells[place].lower() if place < len(cells) else "" for place in places]
    if any(coordinates):
        return all(cell not in MISSING_WORDS and not _is_numeric(cell) for cell in coordinates)
    # Otherwise it is a row without coordinates, unless each of its words stands above numbers.
    words = [place for place, cell in enumerate(cells) if cell.lower() not in MISSING_WORDS | {"1"}]
    return bool(words) and all(any(_has_numbers(row, [place]) for row in following) for place in words)


def _unnamed_layout(lines: list[str]) -> _Layout:
    """The most regular layout, for a table whose coordinates have no known names."""
    content = [(number, line) for number, line in enumerate(lines) if line.strip() and not _is_comment(line)]
    if not content:
        raise ValueError("it holds no table: it is empty.")
    for delimiter in _DELIMITERS:
        rows = [(number, _split(line, delimiter)) for number, line in content]
        width, count = Counter(len(cells) for _, cells in rows).most_common(1)[0]
        if width > 1 and count >= len(rows) / 2:
            break
    else:
        (number, header), *rest = content
        if (
            rest
            and not _is_numeric(header)
            and all(_is_numeric(line) for _, line in rest[:_ROWS_BELOW_UNITS])
        ):
            return _Layout("\t", [header.strip()], {}, number + 1)  # one column, such as a covariate
        raise ValueError("it holds no table with columns split by commas, semicolons, tabs or spaces.")
    full = [(number, cells) for number, cells in rows if len(cells) == width]
    number, cells = next((row for row in full if _filled(row[1]) > 1), full[0])
    # Headings may be numbers, such as stations' ids, if the first is a word above a number or a date.
    below = next((row[0] for at, row in full if at > number), "")
    headed = not _is_numeric(cells[0]) and not readings(cells[0]) and (_is_numeric(below) or readings(below))
    if sum(map(_is_numeric, cells)) >= 2 and (not headed or cells[0].lower() in MISSING_WORDS - {""}):
        # No header: columns go by their numbers.
        return _Layout(delimiter, [str(column + 1) for column in range(width)], {}, number)
    return _Layout(delimiter, cells, {}, number + 1)


def _without_notes(body: str, layout: _Layout) -> str:
    """Comments, repeated headers and a footer as empty lines, which keeps the line numbers."""

    def keep_data(found: re.Match[str]) -> str:
        cells = _split(found[0][1:], layout.delimiter)
        # A row may start with an id such as #12, or be a line of a quoted cell.
        is_row = len(cells) == len(layout.names) and not found[0].startswith("\n# ")
        is_data = (is_row and any(map(_is_numeric, cells))) or found[0].count('"') % 2
        return found[0] if is_data else "\n"

    def drop_header(found: re.Match[str]) -> str:
        return "\n" if _split(found[0][1:], layout.delimiter) == layout.names else found[0]

    body = re.sub(r"\n(?:#|%|//)[^\n]*", keep_data, "\n" + body)
    if layout.names[0] and not _is_numeric(layout.names[0]):
        body = re.sub(rf'\n"?{re.escape(layout.names[0])}[^\n]*', drop_header, body)
    end = len(body)
    while end > 0:
        start = body.rfind("\n", 0, end)
        cells = _split(body[start + 1 : end], layout.delimiter)
        # A lone name may be a site without coordinates, unless it stands in a coordinate's column.
        others = [cell for place, cell in enumerate(cells) if place not in layout.places]
        is_row = len(cells) == len(layout.names) and any(others)
        is_data = is_row or any(map(_is_numeric, cells)) or body.count('"', start, end) % 2
        # A year and its months may be followed by the code for missing, and by notes with numbers in them.
        if not layout.places and len(cells) < len(layout.names) and len(layout.names) > 12:
            is_data = _filled(cells) > 1 and _is_numeric(cells[0])
        if is_data and not _is_summary(cells, body, layout):
            break
        end = start
    return body[1:end] + "\n"


def _is_summary(cells: list[str], body: str, layout: _Layout) -> bool:
    """Whether this is a spreadsheet's row of totals, and not one of many rows labelled "mean"."""
    return bool(_SUMMARY.fullmatch(cells[0])) and body.count(f"\n{cells[0]}{layout.delimiter}") <= 1
