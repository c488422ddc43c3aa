"""From a pandas DataFrame to observations or sites."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from sphere_dk.data.checks import clean_values
from sphere_dk.data.conditions import Column, Condition
from sphere_dk.data.dates.columns import iso_dates, with_spelling
from sphere_dk.data.dates.parts import date_columns, joined_times
from sphere_dk.data.dates.spelling import date_prefix
from sphere_dk.data.names import NothingFound, as_option, find_name, no_values, only_value, split_units
from sphere_dk.data.options import Options, reader
from sphere_dk.data.plausible import plausible
from sphere_dk.data.records import Observations, Sites
from sphere_dk.data.selection import pick
from sphere_dk.data.tables import cells
from sphere_dk.data.tables.places import coordinate_columns, places, units_of
from sphere_dk.data.tables.shapes import long_table
from sphere_dk.inference.times import Times

# Row labels as pandas, R and spreadsheets save them: numbers, but never the field.
_ROW_LABELS = ("", "unnamed: 0", "index", "id", "fid", "objectid")
# With this share of rows at a site that came before, a table is a series.
_REPEATED = 0.2


@reader(Options, without="calendar grid")
def observations_from_frame(frame: pd.DataFrame, options: Options) -> Observations:
    """The rows of a table that have coordinates. Options are those of ``read_observations``."""
    table = _Table(frame, options)
    name = table.value()
    east, north = places(table.frame, table.axes, table.options)
    placed = ~np.isnan(east)
    table.frame = table.frame if placed.all() else table.frame[placed]
    values = table.numbers(name)
    if np.isnan(values).all():
        raise no_values(name, options.where)
    data = Observations(
        lon=east[placed],
        lat=north[placed],
        values=values,
        name=split_units(name)[0],
        units=units_of(table.frame, name),
        unplaced=int((~placed).sum()),
        undated=None if table.times else table.unused_dates(east[placed] + 1j * north[placed], name),
        lines=table.frame.index,
        height_units=units_of(table.frame, table.named["height"]) if options.height else None,
        **table.further(),
    )
    return plausible(data, options.missing)


@reader(Options, without="value groups grid")
def sites_from_frame(frame: pd.DataFrame, options: Options) -> Sites:
    """Every row of a table as a site. Options are those of ``read_sites``."""
    table = _Table(frame, options, wide=False)
    text = table.frame.apply(cells.cell_text).reset_index(drop=True)
    return Sites(*places(table.frame, table.axes, table.options), table=text, **table.further())


class _Table:
    """The rows that ``select`` and ``where`` keep, and the columns that the options name."""

    def __init__(self, frame: pd.DataFrame, options: Options, wide: bool = True) -> None:
        if frame.empty:
            raise NothingFound("the table has no rows of data.")
        self.frame, options = long_table(frame, options, wide)
        names = list(self.frame.columns)
        self.times = [find_name(name, names, "time") for name in options.time_names(names)]
        # From all the rows: those that are kept may not show whether the day comes first.
        self.options = with_spelling(options, [self.frame[name] for name in self.times])
        self.selected = [
            self._select(find_name(key, names, "select"), label) for key, label in options.select.items()
        ]
        self.axes = coordinate_columns(self.frame, options.lon, options.lat, options.crs)
        self.compared = [] if options.where is None else self._meet(Condition(options.where, names))
        self.extra = {str(wanted): find_name(wanted, names, "columns") for wanted in options.columns}
        roles = {"height": options.height, "groups": options.groups}
        self.named = {role: find_name(name, names, role) for role, name in roles.items() if name is not None}
        used = [*self.axes, *self.extra.values(), *self.named.values(), *self.times, *self.selected]
        self.free = self.frame.drop(
            columns=[name for name in names if name in used or name.lower() in _ROW_LABELS]
        )

    def value(self) -> str:
        """The column that ``value`` names, or else the only one of numbers that has no other role."""
        if self.options.value is not None:
            return find_name(self.options.value, list(self.frame.columns), "value")
        numbers = [str(name) for name, held in self.free.items() if cells.holds_numbers(held)]
        return only_value(numbers, self.compared, [name for way in date_columns(self.frame) for name in way])

    def numbers(self, name: str) -> np.ndarray:
        remedy = "code it as numbers, or leave it out" if name not in self.free else ""
        values = cells.to_numbers(self.frame[name], self.options.missing, self._decimal(name), remedy)
        return clean_values(values, name, self.options.missing)

    def further(self) -> dict[str, Any]:
        """A record's columns, time, height and groups."""
        found: dict[str, Any] = {"columns": {key: self.numbers(name) for key, name in self.extra.items()}}
        for role, name in self.named.items():
            found[role] = self.numbers(name) if role == "height" else cells.group_names(self.frame[name])
        return found | {"time": self._time() if self.times else None}

    def unused_dates(self, sites: np.ndarray, value: str) -> str | None:
        """What ``time`` should be, if the table has dates and its sites repeat."""
        ways = date_columns(self.free.drop(columns=value, errors="ignore"), plain=True)
        varying = [way for way in ways if (self.frame[way].nunique() > 1).any()]
        return (
            as_option(varying[0]) if varying and pd.Series(sites).duplicated().mean() >= _REPEATED else None
        )

    def _time(self) -> Times:
        for way in date_columns(self.frame.drop(columns=self.selected)):
            others = [name for name in way if name not in self.times]
            if set(self.times) < set(way) and (self.frame[others].nunique() > 1).any():
                warnings.warn(
                    f"time= leaves out {' and '.join(map(repr, others))}; "
                    f"for whole dates give 'time={as_option(way)}'.",
                    stacklevel=2,
                )
        columns = [self.frame[name] for name in self.times]
        return joined_times(columns, self.options, self._described(self.times[0]))

    def _select(self, name: str, wanted: Any) -> str:
        column = self.frame[name]
        spelled = column.dtype.kind not in "fiu" and (cells.as_text(column.to_numpy()) == str(wanted)).any()
        dates = iso_dates(column, self.options) if date_prefix(wanted) and not spelled else None
        if dates is not None and (unread := column[(dates == "") & ~cells.is_missing(column)]).size:
            warnings.warn(
                f"{unread.size} rows are left out, since their {name!r} is no date, as in row "
                f"{unread.index[0]}: {unread.iloc[0]!r}. Save dates as YYYY-MM-DD.",
                stacklevel=3,
            )
        self.frame = self.frame[pick(name, wanted, column.to_numpy(), dates)]
        return name

    def _meet(self, condition: Condition) -> list[str]:
        missing = self.options.missing

        def column(name: str) -> Column:
            held = self.frame[name]
            return Column(
                held.to_numpy(),
                lambda: cells.to_numbers(held, missing, self._decimal(name)),
                lambda: iso_dates(held, self.options, self._described(name)),
            )

        kept = condition.holds(column, missing)
        if not kept.any():
            raise NothingFound("no row meets where=; loosen it.")
        self.frame = self.frame[kept]
        return condition.names

    def _decimal(self, name: str) -> str | None:
        parsed = pd.api.types.is_numeric_dtype(self.frame[name])
        return None if parsed else cells.decimal_mark(*(self.frame[axis] for axis in self.axes))

    def _described(self, name: str) -> dict[str, Any]:
        return {"units": units_of(self.frame, name), "decimal": self._decimal(name)}
