"""The ``where=`` option: comparisons joined by and, or and not. It is parsed, and never run as code."""

import ast
import operator
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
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
_MIRRORED: dict[Any, Any] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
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


# From the columns and the codes for missing: 1 where true, -1 where false and 0 where unknown.
_Truth = Callable[[dict[str, Column], Any], np.ndarray]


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
        self._truth = self._parsed(tree.body, 0)

    def holds(self, column: Callable[[str], Column], missing: Any) -> np.ndarray:
        """Where it is true. A comparison with a missing value is neither true nor false, as in SQL."""
        return self._truth({name: column(name) for name in self.names}, missing) == 1

    def _stand_in(self, found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        key = f"_quoted_{len(self._quoted)}"
        self._quoted[key] = found[2]
        return f" {key} "

    def _parsed(self, node: ast.expr, depth: int) -> _Truth:
        if depth > _MAX_DEPTH:
            raise _refusal(self._where)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            denied = self._parsed(node.operand, depth + 1)
            return lambda *given: -denied(*given)
        if isinstance(node, ast.BoolOp):
            parts = [self._parsed(part, depth + 1) for part in node.values]
        elif isinstance(node, ast.Compare):
            parts = list(map(self._comparison, node.ops, (node.left, *node.comparators), node.comparators))
        else:
            raise _refusal(self._where)
        join = np.maximum if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.Or) else np.minimum
        return lambda *given: reduce(join, (part(*given) for part in parts))

    def _comparison(self, op: ast.cmpop, *sides: ast.expr) -> _Truth:
        left, right = map(self._side, sides)
        if type(op) in _OPERATORS and isinstance(left, ast.Name):
            return partial(_compared, _OPERATORS[type(op)], left.id, right)
        if type(op) in _OPERATORS and isinstance(right, ast.Name):
            return partial(_compared, _OPERATORS[_MIRRORED.get(type(op), type(op))], right.id, left)
        raise _refusal(self._where)

    def _side(self, node: ast.expr) -> ast.Name | float | str:
        match node:
            case ast.Name(id=written):
                name = find_name(self._quoted.get(written, written), self._known, "where")
                self.names += [name] * (name not in self.names)
                return ast.Name(name)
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


def _compared(test: Any, name: str, other: Any, columns: dict[str, Column], missing: Any) -> np.ndarray:
    """The truth of a ``test`` between a column and another, a number or text."""
    column = columns[name]
    if not isinstance(other, str):
        left = _numbers(column, missing)
        # The float32 nearest to 0.1 is above it.
        with np.errstate(over="ignore"):
            right = (
                _numbers(columns[other.id], missing)
                if isinstance(other, ast.Name)
                else left.dtype.type(other)
            )
        return _signs(test(left, right), np.isnan(left) | np.isnan(right))
    if (period := date_prefix(other)) and (dates := column.dates()) is not None:
        order = compared(dates, period).reshape(column.cells.shape)
        return _signs(test(order, 0), np.isnan(order))
    if test not in (operator.eq, operator.ne):
        raise ValueError(
            f"where= orders only numbers and dates, and {name!r} or {other!r} is neither; check them."
        )
    if column.cells.dtype.kind in "fiub" and not pd.isna(column.cells).all():
        raise ValueError(f"{name!r} holds numbers; in where=, compare it with one, without quotes.")
    text = as_text(column.cells)
    return _signs(test(text, other.strip()), (text == "") & bool(other.strip()))


def _numbers(column: Column, missing: Any) -> np.ndarray:
    values = column.numbers().reshape(column.cells.shape)
    return np.where(is_code(values, missing), np.nan, values).astype(
        "f4" if column.cells.dtype == "f4" else "f8"
    )


def _signs(true: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    return np.where(unknown, np.int8(0), np.where(true, np.int8(1), np.int8(-1)))
