"""What a file's format knows that a Dataset does not."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sphere_dk.data.grid import MAX_CELLS

# The frame of a sphere that is not the Earth, if the file says no more.
UNSTATED = "unstated"


class Band(NamedTuple):
    """One map to write, flat, with NaN where it has no value."""

    name: str
    values: np.ndarray
    units: str = ""
    long_name: str = ""


class Origin:
    """The layout of an input, in which a prediction can be written. It travels in a Dataset's ``encoding``.

    Attributes:
        suffix: How the name of such a file ends.
        frame: What its longitudes and latitudes are of, if not the Earth: ``galactic``, say.
        size: How many cells, pixels or vertices it has.
    """

    suffix: ClassVar[str]
    frame: str | None
    size: int

    def check_alone(self) -> None:
        """Refuse to go without a ``grid=`` file, if one is needed."""

    def check_grid(self, grid: "Origin | None") -> None:
        """Refuse a ``grid=`` file that cannot be this one's."""

    def stated(self, crs: Any) -> "Origin":
        """The layout in the projection that the ``crs=`` option gives."""
        return self

    def sidecar(self) -> str | None:
        """The text of an ``.aux.xml`` that must lie beside such a file."""
        return None

    def write(self, path: Path, bands: Iterable[Band], count: int, tags: Mapping[str, str]) -> None:
        """Write ``count`` maps of ``size`` values, and text about them all."""
        raise NotImplementedError


def check_cells(cells: int, remedy: str) -> None:
    """Refuse a file by its header, before its values are read."""
    if cells > MAX_CELLS:
        raise ValueError(f"it has {cells:,} cells, more than {MAX_CELLS:,}; {remedy}.")


def distinct(names: list[Any]) -> bool:
    """Whether each of a file's maps has a name of its own."""
    return all(names) and len(set(names)) == len(names)


@contextmanager
def damage(*errors: type[BaseException]) -> Iterator[None]:
    """Report a library's failure to parse a file in one line."""
    try:
        yield
    except errors as error:
        cause = " ".join(str(getattr(error, "strerror", None) or error.__cause__ or error).split()).rstrip(
            "."
        )[:200]
        raise ValueError(f"it is damaged or cut short ({cause}); copy or download it again.") from None
