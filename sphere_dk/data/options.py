"""The readers' options, as one record."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

from sphere_dk.data.names import as_list, naming

Keywords = ParamSpec("Keywords")
Source = TypeVar("Source")
Record = TypeVar("Record")


@dataclass(kw_only=True)
class Options:
    """See ``read_observations``. A format takes what it acts on, such as a sheet, out of ``select``."""

    value: str | None = None
    lon: str | None = None
    lat: str | None = None
    select: Any = None
    missing: Any = None
    columns: Any = ()
    time: Any = None
    height: str | None = None
    groups: str | None = None
    calendar: str | None = None
    crs: Any = None
    where: str | None = None
    grid: Any = None
    radians: bool = False
    date_format: Any = None

    def __post_init__(self) -> None:
        if self.select is not None and not isinstance(self.select, Mapping):
            raise ValueError(
                f"select= takes names and values, such as select={{level:850}}, not {self.select!r}."
            )
        self.select = {str(name): wanted for name, wanted in (self.select or {}).items()}
        self.columns = tuple(as_list(self.columns))

    @property
    def given(self) -> dict[str, Any]:
        """Those that are set, as the keywords of a reader of objects in memory."""
        unset = Options(grid=self.grid)
        return {key: entry for key, entry in vars(self).items() if entry is not getattr(unset, key)}

    def time_names(self, held: Any = ()) -> list[str]:
        """``time`` as a list. Text such as ``[year,month]`` is one too, unless it is a name that is ``held``."""
        if isinstance(self.time, str) and self.time[:1] + self.time[-1:] == "[]" and self.time not in held:
            return [name.strip() for name in self.time[1:-1].split(",")]
        return [str(name) for name in as_list(self.time)]


def reader(
    record: Callable[Keywords, Options], *, without: str
) -> Callable[[Callable[[Source, Options], Record]], Callable[Concatenate[Source, Keywords], Record]]:
    """Let a function of a source and the ``record`` take its fields as keywords, but for those ``without``."""

    def decorate(function: Callable[[Source, Options], Record]) -> Callable[..., Record]:
        own = inspect.signature(function)
        names = {field.name for field in fields(Options)} - set(without.split())
        keywords = [each for each in inspect.signature(record).parameters.values() if each.name in names]
        source = next(iter(own.parameters.values()))
        signature = own.replace(parameters=[source, *keywords])

        @wraps(function)
        def read(*arguments: Any, **options: Any) -> Record:
            given = signature.bind(*arguments, **options).arguments
            data = given.pop(source.name)
            if (
                "time" in names
                and given.get("date_format")
                and not any(map(given.get, ("time", "select", "where")))
            ):
                raise ValueError("date_format= has no effect without time=; name the dates, or drop it.")
            with naming(data) if source.name == "path" else nullcontext():
                return function(data, Options(**given))

        read.__signature__ = signature  # type: ignore[attr-defined]
        return read

    return decorate
