"""Quotation marks that are a cell's own text, in tables whose writer quoted nothing."""

import csv
import re
from collections.abc import Callable

_NEXT_LINE = re.compile(r"\n+(.*)")


def without_stray_quotes(body: str, delimiter: str, width: int, is_row: Callable[[list[str]], bool]) -> str:
    """The text with every mark escaped that would otherwise join cells, or swallow whole rows.

    Args:
        body: The lines of a table below its header.
        delimiter: One character.
        width: The number of columns.
        is_row: Whether these cells make one complete row of data.
    """
    if '"' not in body:
        return body
    mark = re.escape(delimiter)
    cell = rf' *+(?:"(?:[^"\n]++|"")*+" *+|(?!")[^{mark}\n]*+)'
    # Lines with a mark that do not hold all their cells. The sound ones are too many to visit in Python.
    doubtful = re.compile(rf'^(?=[^"\n]*+")(?!{cell}(?:{mark}{cell}){{{width - 1},}}+$).+', re.MULTILINE)
    closed = 0

    def split(line: str) -> list[str]:
        return line.split() if delimiter == " " else [text.strip() for text in line.split(delimiter)]

    def mend(found: re.Match[str]) -> str:
        nonlocal closed
        if found.start() < closed:
            return found[0]
        parsed = _cells(found[0], delimiter)
        if parsed is None:
            end = _closing(body, found.end())
            following = _NEXT_LINE.match(body, found.end())
            below = following[1] if following else ""
            # A cell may truly go on in the next line, but then one of the two is no row by itself.
            enclosed = following is not None and following.end() <= end
            whole = is_row(split(found[0]))
            swallows = is_row(split(below)) or is_row(_cells(below, delimiter) or [])
            stray = (swallows and (whole or enclosed)) or (whole and end == len(body))
            closed = 0 if stray else end + 1
        else:
            stray = not is_row(parsed) and is_row(split(found[0]))
        return delimiter.join(map(_escaped, split(found[0]))) if stray else found[0]

    return doubtful.sub(mend, body)


def _cells(line: str, delimiter: str) -> list[str] | None:
    """A line's cells as a CSV reader finds them; None if it ends within quotes."""
    try:
        cells = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return None
    return None if cells and cells[-1].endswith("\n") else [cell.strip() for cell in cells]


def _closing(body: str, start: int) -> int:
    """Where a quote that is open at ``start`` closes, or the end of the text."""
    found = re.compile(r'(?:[^"]++|"")*+').match(body, start)
    return found.end() if found else len(body)


def _escaped(cell: str) -> str:
    if '"' not in cell or re.fullmatch(r'"(?:[^"]|"")*"', cell):
        return cell
    return '"' + cell.replace('"', '""') + '"'
