"""The ``where=`` option: comparisons joined by and, or and not. It is parsed, and never run as code."""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.checks import is_code
from sphere_dk.data.dates.spelling import date_prefix
from sphere_dk.data.names import find_name
from sphere_dk.data.selection import compared
from sphere_dk.data.tables.cells import as_text

_OPERATORS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_MIRRORED = {
    operator.lt: operator.gt,
    operator.le: operator.ge,
    operator.gt: operator.lt,
    operator.ge: operator.le,
}
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
# Far beyond any real condition, and within the depth to which Python recurses.
_MAX_LENGTH = 2000
_MAX_DEPTH = 50


@dataclass(frozen=True)
class Column:
    """What a name stands for.

    Attributes:
        cells: As stored, in a shape that broadcasts with that of any other name.
        numbers: Gives them as floats, NaN where missing.
        dates: Gives them as ISO text, empty where missing; or None if they are no dates.
    """

    cells: np.ndarray
    numbers: Callable[[], np.ndarray]
    dates: Callable[[], np.ndarray | None]


@dataclass(frozen=True)
class _Name:
    name: str


class Condition:
    """A parsed ``where``, about the columns or variables ``known``.

    Attributes:
        names: Those of them that it compares.
    """

    def __init__(self, where: Any, known: Sequence[str]) -> None:
        self.names: list[str] = []
        self._known = known
        self._quoted: dict[str, str] = {}
        if not isinstance(where, str) or len(where) > _MAX_LENGTH:
            raise _refusal(where)
        self._where = where
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(
                    _QUOTED.sub(self._stand_in, " ".join(where.splitlines())).strip(), mode="eval"
                )
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise _refusal(where) from None
        self._tree = self._parsed(tree.body, 0)

    def holds(self, column: Callable[[str], Column], missing: Any) -> np.ndarray:
        """Where it is true. A comparison with a missing value is neither true nor false, as in SQL."""
        return _truth(self._tree, {name: column(name) for name in self.names}, missing) == 1

    def _stand_in(self, found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        key = f"_quoted_{len(self._quoted)}"
        self._quoted[key] = found[2]
        return f" {key} "

    def _parsed(self, node: ast.expr, depth: int) -> tuple[Any, ...]:
        if depth > _MAX_DEPTH:
            raise _refusal(self._where)
        if isinstance(node, ast.BoolOp):
            word = "and" if isinstance(node.op, ast.And) else "or"
            return word, *(self._parsed(part, depth + 1) for part in node.values)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return "not", self._parsed(node.operand, depth + 1)
        if not isinstance(node, ast.Compare) or not all(type(op) in _OPERATORS for op in node.ops):
            raise _refusal(self._where)
        comparisons = []
        sides = pairwise(map(self._side, (node.left, *node.comparators)))
        for op, (left, right) in zip(node.ops, sides, strict=True):
            test = _OPERATORS[type(op)]
            if isinstance(left, _Name):
                comparisons.append((test, left, right))
            elif isinstance(right, _Name):
                comparisons.append((_MIRRORED.get(test, test), right, left))
            else:
                raise _refusal(self._where)
        return "and", *comparisons

    def _side(self, node: ast.expr) -> _Name | float | str:
        match node:
            case ast.Name(id=written):
                name = find_name(self._quoted.get(written, written), self._known, "where")
                self.names += [name] * (name not in self.names)
                return _Name(name)
            case ast.Constant(value=str(text)):
                return text
            case ast.Constant(value=int(number) | float(number)):
                return float(str(number + 0))  # an integer of any length
            case ast.UnaryOp(op=ast.USub() | ast.UAdd(), operand=ast.Constant(value=int(size) | float(size))):
                return float(str(size + 0)) * (-1 if isinstance(node.op, ast.USub) else 1)
        raise _refusal(self._where)


def _refusal(where: Any) -> ValueError:
    return ValueError(
        f"where= cannot take {str(where)[:80]!r}; give comparisons (<, <=, ==, !=, >=, >) of a name with a "
        "number, a name or quoted text, joined by and, or, not, as in \"qc <= 2 and date >= '2020-02'\"."
    )


def _truth(tree: tuple[Any, ...], columns: dict[str, Column], missing: Any) -> np.ndarray:
    """1 where true, -1 where false and 0 where unknown."""
    head, *parts = tree
    if head == "not":
        return -_truth(parts[0], columns, missing)
    if head in ("and", "or"):
        return reduce(
            np.minimum if head == "and" else np.maximum, (_truth(part, columns, missing) for part in parts)
        )
    name = parts[0].name
    column = columns[name]
    other = parts[1]
    if not isinstance(other, str):
        left = _numbers(column, missing)
        # The float32 nearest to 0.1 is above it.
        with np.errstate(over="ignore"):
            right = (
                _numbers(columns[other.name], missing) if isinstance(other, _Name) else left.dtype.type(other)
            )
        return _signs(head(left, right), np.isnan(left) | np.isnan(right))
    if (period := date_prefix(other)) and (dates := column.dates()) is not None:
        order = compared(dates, period).reshape(column.cells.shape)
        return _signs(head(order, 0), np.isnan(order))
    if head not in (operator.eq, operator.ne):
        raise ValueError(
            f"where= orders only numbers and dates, and {name!r} or {other!r} is neither; check them."
        )
    if column.cells.dtype.kind in "fiub" and not pd.isna(column.cells).all():
        raise ValueError(f"{name!r} holds numbers; in where=, compare it with one, without quotes.")
    text = as_text(column.cells)
    return _signs(head(text, other.strip()), (text == "") & bool(other.strip()))


def _numbers(column: Column, missing: Any) -> np.ndarray:
    values = column.numbers().reshape(column.cells.shape)
    return np.where(is_code(values, missing), np.nan, values).astype(
        "f4" if column.cells.dtype == "f4" else "f8"
    )


def _signs(true: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    return np.where(unknown, np.int8(0), np.where(true, np.int8(1), np.int8(-1)))
