"""Which adapter a file needs, going by its first bytes."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from sphere_dk._extras import require

HEAD_BYTES = 1024


@dataclass(frozen=True)
class Kind:
    """A format: how its files start, the module here whose ``read`` opens them, and what that needs."""

    name: str
    start: bytes
    module: str
    extra: str
    packages: tuple[str, ...]

    def load(self, action: str = "reading") -> Any:
        """The adapter's module, or a line that says what to install."""
        require(self.extra, f"{action} {self.name}", *self.packages)
        return import_module(f"{__package__}.{self.module}")


GEOTIFF = Kind("GeoTIFF", rb"II[*+]\0|MM\0[*+]", "geotiff", "geotiff", ("rasterio",))
_GIS = Kind("GeoPackage or a shapefile", rb"SQLite format 3\0|\0\0\x27\x0a", "points", "gis", ("pyogrio",))
_KINDS = (
    GEOTIFF,
    replace(GEOTIFF, name="an ESRI ASCII grid", start=rb"(?i)\s*ncols\s+\d+\s+nrows\s"),
    _GIS,
    Kind("GeoJSON", rb'(\xef\xbb\xbf)?\s*\{\s*"', "points", "gis", ()),
    Kind("FITS", rb"SIMPLE  = ", "healpix", "healpix", ("astropy", "astropy_healpix")),
    Kind("GIFTI", rb"(\xef\xbb\xbf)?\s*(<.*)?<(!DOCTYPE )?GIFTI", "cortex", "brain", ("nibabel",)),
    Kind("FreeSurfer's formats", rb"\xff\xff[\xfe\xff]|\0\0\0\x01", "cortex", "brain", ("nibabel",)),
    # A bulletin's heading may come first.
    Kind("GRIB", rb".{0,200}GRIB...[\x01\x02]", "grib", "grib", ("cfgrib", "eccodes")),
)


def kind_of(head: bytes) -> Kind | None:
    """The format of a file that starts so, if it has an adapter."""
    return next((kind for kind in _KINDS if re.match(kind.start, head[:HEAD_BYTES], re.DOTALL)), None)


def kind_of_file(path: Path) -> Kind | None:
    """Likewise, for a file on disk. A shapefile may be in a zip archive."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if head.startswith(b"PK\3\4"):
        from sphere_dk.geometry.regions.gis import is_gis

        return _GIS if is_gis(path) else None
    return kind_of(head)


@contextmanager
def adapted(kind: Kind, source: Path, raw: bytes | None, select: dict[str, Any]) -> Iterator[Any]:
    """The file's Dataset or DataFrame. ``raw`` is its content, if it had to be unpacked or came by a pipe."""
    adapter = kind.load()
    with ExitStack() as stack:
        path = source
        if raw is not None:
            path = Path(stack.enter_context(TemporaryDirectory())) / "unpacked"
            path.write_bytes(raw)
        if hasattr(adapter, "opened"):  # it reads lazily
            yield stack.enter_context(adapter.opened(path))
        else:
            yield adapter.read(path, source, select)
