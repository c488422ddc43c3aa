"""Columns of text as numbers and angles, however people spell them."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.names import AXES, as_list

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "null", "none", "nil", "missing", "\\n", "?", "."}
    | {"-", "--", "---", "–", "—", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!"}
)
_TRACES = ("t", "tr", "trace", "nd", "n.d.", "bdl", "<dl", "<lod", "<loq", "<mdl")
_GROUPED = {mark: rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in ",."}
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PART = r"(\d+(?:\.\d*)?)"
_ANGLE = re.compile(
    rf"([nsew])?\s*([+-])?{_PART}(?:\s*(?:[°º˚:dhʰ ]|deg)\s*(?:{_PART}(?:\s*['′’: ]\s*"
    rf"(?:{_PART}\s*(?:\"|″|”|''|′′)?)?)?)?)?\s*([nsew])?"
)


def to_numbers(
    column: pd.Series, missing: Any = None, decimal: str | None = None, remedy: str = ""
) -> np.ndarray:
    """A column as float64, with NaN for empty cells and words for missing.

    Args:
        column: Numbers or text, indexed by the row numbers that errors should give.
        missing: Further words that mean missing.
        decimal: The decimal mark used elsewhere in the table, which settles cells such as ``1,234``.
        remedy: What to do about a column that is no numbers at all.
    """
    if pd.api.types.is_complex_dtype(column):
        raise ValueError(f"{column.name!r} is complex; give its real and imaginary parts separately.")
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    text = _tidy(column, missing)
    below = text.str.match(r"[<≤]=? ?[\d.,]").to_numpy(dtype=bool)
    numbers = _parse(_plain(text.str.replace(r"^[<≤]=? ?", "", regex=True) if below.any() else text, decimal))
    if below.any():
        numbers[below] /= 2
        warnings.warn(
            f"Values of {column.name!r} below a limit, as in <0.5, are read as half of it.", stacklevel=2
        )
    if len(small := column[text.isin(_TRACES).to_numpy()]):
        raise ValueError(
            f"row {small.index[0]} of {column.name!r} holds {small.iloc[0]!r}, an amount too small to measure, and "
            "to drop those would bias the map; write each as its limit, such as <0.1, which is read as half of that."
        )
    _refuse_unread(column, text, numbers, "a number", remedy or "choose another column with value=")
    return numbers


def to_angles(column: pd.Series, axis: str, missing: Any = None) -> np.ndarray:
    """A ``"lon"`` or ``"lat"`` column in signed degrees; reads ``45,2``, ``45.2N`` and ``12°30'W``."""
    if pd.api.types.is_numeric_dtype(column):
        return to_numbers(column)
    # Only its case tells the s of 35d29m38s from the S of south.
    marked = column.astype(str).str.replace(
        r"(\d)[mᵐ](?: ?([\d.,]+)[sˢ]|(?= ?[NSEW]?$))", r"\1'\2", regex=True
    )
    text = _tidy(marked.where(column.notna()), missing).str.replace(",", ".", regex=False)
    angles = _parse(text)
    spelled = np.isnan(angles) & (text != "").to_numpy()
    known = {cell: _angle(cell, axis) for cell in text[spelled].unique()}
    angles[spelled] = text[spelled].map(known).to_numpy(dtype=np.float64)
    _refuse_unread(column, text, angles, f"a {AXES[axis]}", f"choose another column with {axis}=")
    return angles


def decimal_mark(*coordinates: pd.Series) -> str | None:
    """The table's decimal mark, as its coordinates show it: they never reach a thousand."""
    for column in coordinates:
        if pd.api.types.is_numeric_dtype(column):
            if (column % 1 > 0).any():
                return "."
            continue
        for mark in ",.":
            if column.astype(str).str.contains(rf"\d[{mark}]\d").any():
                return mark
    return None


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is meant as numbers, even if some cells are spoilt."""
    if pd.api.types.is_numeric_dtype(column):
        return bool(column.notna().any())
    text = _tidy(column.dropna(), None)
    text = text[text != ""]
    return (
        bool(len(text))
        and text.str.fullmatch(r"[+-]?[\d.,' ]*\d\.?(?:[ed][+-]?\d+)?|-?inf|<.*\d").mean() >= 0.5
    )


def is_missing(column: pd.Series, missing: Any = None) -> np.ndarray:
    """Which cells are empty, or hold a word for missing or one of the codes in ``missing``."""
    return _tidy(column, missing).isin(["", *map(str, as_list(missing))]).to_numpy()


def as_text(cells: np.ndarray) -> np.ndarray:
    """Cells of any type as trimmed text, empty where missing."""
    codes, unique = pd.factorize(cells.ravel())
    words = (_decoded(cell) if isinstance(cell, bytes) else str(cell) for cell in unique)
    return np.array([*map(str.strip, words), ""], dtype=object)[codes].reshape(cells.shape)


def cell_text(column: pd.Series) -> pd.Series:
    """A column as it was written, empty where missing."""
    if column.dtype == object:
        column = column.map(lambda cell: _decoded(cell) if isinstance(cell, bytes) else cell)
    return column.astype(str).where(column.notna(), "")


def group_names(column: Any) -> np.ndarray:
    """Ids as shared strings, empty where missing. ``7`` and ``7.0`` are one id."""
    codes, names = pd.factorize(as_text(np.asarray(column)))
    return np.array(
        ["" if name.lower() in MISSING_WORDS else name.removesuffix(".0") for name in names], object
    )[codes]


def _decoded(cell: bytes) -> str:
    try:
        return cell.decode()
    except UnicodeDecodeError:  # bytes need not be text
        return f"0x{cell.hex()}"


def _tidy(column: pd.Series, missing: Any) -> pd.Series:
    """Trimmed lower-case text, empty where missing."""
    text = cell_text(column).str.strip().str.lower()
    if text.str.contains("[！-～]").any():
        text = text.str.translate(_FULL_WIDTH)
    # A leading apostrophe is a spreadsheet's mark for text.
    text = text.str.replace("[\u00a0\u202f\u2009]", " ", regex=True).str.lstrip("' ")
    words = MISSING_WORDS | {code.strip().lower() for code in as_list(missing) if _is_word(code)}
    return text.where(~text.isin(words), "").str.replace("[−–]", "-", regex=True)


def _is_word(code: Any) -> bool:
    return isinstance(code, str) and not re.fullmatch(r"[+-]?\d+\.?\d*", code)


def _plain(text: pd.Series, decimal: str | None) -> pd.Series:
    """Numbers without thousands separators, and with a decimal point."""
    spaced = text.str.fullmatch(r"[+-]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?")
    text = text.where(~spaced, text.str.replace("[ '’]", "", regex=True))
    fortran = text.str.fullmatch(r"[+-]?[\d.]+d[+-]?\d+")
    text = text.where(~fortran, text.str.replace("d", "e", regex=False))
    # A mark is surely decimal where it ends a number and cannot be grouping thousands.
    sure = [
        mark
        for mark in ".,"
        if (text.str.contains(rf"[{mark}]\d+(?:e[+-]?\d+)?$") & ~text.str.fullmatch(_GROUPED[mark])).any()
    ]
    if sure == [","] and decimal == ".":
        cell = text[text.str.contains(",")].iloc[0]
        doubt = f"{text.name!r} holds {cell!r} beside decimal points, which may be a value and its flag"
        if text.str.match(r"[+-]?0\d+,").any():  # no one pads a number and then gives it decimals
            raise ValueError(
                f"{doubt}; split the column at the comma, and scale the value as its publisher says."
            )
        warnings.warn(f"{doubt}; it is read as one number, so split the column if it is not.", stacklevel=2)
    if len(sure) == 1:
        decimal = sure[0]
    elif sure or decimal is None:
        doubtful = text[text.str.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}")]
        if len(doubtful):
            raise ValueError(
                f"row {doubtful.index[0]} of {text.name!r} holds {doubtful.iloc[0]!r}, whose comma could "
                "mark decimals or thousands; save the column with decimal points and no separators."
            )
        if sure:
            return text.str.replace(",", ".", regex=False)
    group = "." if decimal == "," else ","
    grouped = text.str.fullmatch(_GROUPED[group] + rf"(?:[{decimal or '.'}]\d*)?")
    return text.where(~grouped, text.str.replace(group, "", regex=False)).str.replace(",", ".", regex=False)


def _parse(text: pd.Series) -> np.ndarray:
    readable = text.str.fullmatch(r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)")
    return np.array(text.where(readable, "nan").astype(np.float64))


def _angle(cell: str, axis: str) -> float:
    """Degrees, minutes, seconds and hemisphere as one number; NaN unless they make sense."""
    found = _ANGLE.fullmatch(cell)
    if not found:
        return np.nan
    before, sign, degrees, minutes, seconds, after = found.groups()
    side = before or after
    if (before and after) or (side and side not in ("ew" if axis == "lon" else "ns")):
        return np.nan
    if (sign == "-" and side in ("n", "e")) or max(float(minutes or 0), float(seconds or 0)) > 60:
        return np.nan
    if (minutes and float(degrees) % 1) or (seconds and float(minutes) % 1):
        return np.nan
    if axis == "lat" and re.search("[hʰ]", cell):
        return np.nan
    size = float(degrees) + float(minutes or 0) / 60 + float(seconds or 0) / 3600
    return -size if sign == "-" or side in ("s", "w") else size


def _refuse_unread(column: pd.Series, text: pd.Series, read: np.ndarray, kind: str, remedy: str) -> None:
    unread = column[np.isnan(read) & (text != "").to_numpy()]
    if len(unread):
        cell = str(unread.iloc[0]).strip()[:40]
        if np.isnan(read).all() and unread.nunique() > 1:
            raise ValueError(
                f"row {unread.index[0]} of {column.name!r} holds {cell!r}, and no row is {kind}; {remedy}."
            )
        raise ValueError(
            f"row {unread.index[0]} of {column.name!r} holds {cell!r}, which is not {kind}; correct it, "
            f"drop it with missing={cell!r}, or {remedy}."
        )
