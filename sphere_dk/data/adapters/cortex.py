"""Values on a cortex and the sphere that places them, in GIFTI or FreeSurfer's formats, through nibabel."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar
from xml.parsers.expat import ExpatError

import numpy as np
import xarray as xr
from nibabel import freesurfer, gifti
from nibabel.nifti1 import intent_codes

from sphere_dk.data.adapters.origin import Band, Origin, check_cells, damage, distinct
from sphere_dk.data.grid import CF_ATTRIBUTES

_STRUCTURE = "AnatomicalStructurePrimary"
_HEMISPHERES = {"lh": "CortexLeft", "rh": "CortexRight"}
# The radii of a registered sphere agree far better than this share; those of an inflated surface do not.
_ROUNDNESS = 0.05
_FAILURES = (ExpatError, zlib.error, struct.error, ValueError, KeyError, IndexError, OSError, AssertionError)


@dataclass(frozen=True)
class Vertices(Origin):
    """How many there are, of which hemisphere if the file says, and whether it places them."""

    suffix: ClassVar[str] = ".func.gii"
    size: int
    structure: str | None
    placed: bool
    frame: str | None = "cortical"

    def check_alone(self) -> None:
        if not self.placed:
            raise ValueError("it holds values without their places; name the hemisphere's sphere with grid=.")

    def check_grid(self, grid: Origin | None) -> None:
        other = getattr(grid, "structure", None)
        if self.structure and other and other != self.structure:
            raise ValueError(
                f"it is of {self.structure}, and grid= of {other}; give that hemisphere's sphere."
            )

    def write(self, path: Path, bands: Iterable[Band], count: int, tags: Mapping[str, str]) -> None:
        arrays = [
            gifti.GiftiDataArray(
                band.values.astype(np.float32),  # the format has no wider type
                meta=_meta({"Name": band.name, "Description": band.long_name, "Units": band.units}),
            )
            for band in bands
        ]
        image = gifti.GiftiImage(meta=_meta({**tags, _STRUCTURE: self.structure}), darrays=arrays)
        path.write_bytes(image.to_bytes())


def read(path: Path, source: Path, select: dict[str, Any]) -> xr.Dataset:
    """Variables along ``vertex``, with ``lon`` and ``lat`` if the file holds a sphere."""
    with path.open("rb") as file:
        magic = file.read(4)
    structure = _HEMISPHERES.get(source.name.partition(".")[0])
    points = None
    names: list[str | None] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of FreeSurfer's optional footers
        if magic.startswith(b"\xff\xff\xfe"):
            with damage(*_FAILURES):
                points, maps = freesurfer.read_geometry(path)[0], []
        elif magic.startswith(b"\xff\xff\xff"):
            maps = [_morphometry(path)]
        elif magic == b"\0\0\0\1":
            maps = _overlay(path.read_bytes())
        else:
            points, maps, names, stated = _gifti(path.read_bytes())
            structure = stated or structure
    sizes = {len(part) for part in (*maps, points) if part is not None}
    if len(sizes) != 1:
        raise ValueError("it does not hold one value for each vertex; give a shape, func or surface file.")
    dataset = xr.Dataset(coords={} if points is None else _places(points))
    title = {"long_name": source.name.removesuffix(".gii")}
    if len(names) == len(maps) and distinct(names) and not {*names} & {"vertex", "lon", "lat"}:
        dataset = dataset.assign({name: ("vertex", part) for name, part in zip(names, maps, strict=True)})
    elif len(maps) == 1:
        dataset["value"] = ("vertex", maps[0], title)
    elif maps:
        dataset["value"] = (("map", "vertex"), np.stack(maps), title)
        dataset = dataset.assign_coords(map=np.arange(1, len(maps) + 1))
    dataset.encoding["origin"] = Vertices(sizes.pop(), structure, points is not None)
    return dataset


def _gifti(raw: bytes) -> tuple[np.ndarray | None, list[np.ndarray], list[str | None], str | None]:
    """The vertices, the maps and their names, and the hemisphere."""
    if b"ExternalFileBinary" in raw:
        raise ValueError("its values lie in another file, which is not followed; save it with them inside.")
    with damage(*_FAILURES):
        image = gifti.GiftiImage.from_bytes(raw)  # given no path, nibabel can follow none
    points = None
    maps: list[np.ndarray] = []
    names: list[str | None] = []
    structure = image.meta.get(_STRUCTURE)
    for array in image.darrays:
        intent = intent_codes.label[array.intent]
        structure = structure or array.meta.get(_STRUCTURE)
        if intent == "label":
            raise ValueError("it holds labels of regions, not measurements; give a shape or func file.")
        if intent == "node index":
            raise ValueError("it lists only some vertices; save it with a value for each.")
        if intent == "pointset":
            points = array.data
        elif intent != "triangle" and array.data is not None:
            maps += list(array.data.reshape(len(array.data), -1).T.astype(np.float64))
            name = array.meta.get("Name", "")
            # FreeSurfer names an array by the path that it was converted from.
            names.append(name.rpartition("/")[2] if name.startswith(("/", ".")) else name)
    return points, maps, names, structure if structure in _HEMISPHERES.values() else None


def _morphometry(path: Path) -> np.ndarray:
    """A file such as ``lh.thickness``."""
    with damage(*_FAILURES):
        (count,) = struct.unpack_from(">i", path.read_bytes(), 3)
    if not 0 < 4 * count <= path.stat().st_size - 15:  # nibabel would return what there is
        raise ValueError("it is cut short; copy or download it again.")
    return freesurfer.read_morph_data(path).astype(np.float64)


def _overlay(raw: bytes) -> list[np.ndarray]:
    """The frames of an MGH file whose voxels are vertices."""
    with damage(*_FAILURES):
        shape = struct.unpack_from(">4i", raw, 4)
    if sorted(shape[:3])[1] > 1 and math.prod(shape[:3]) != 163_842:  # fsaverage is also stored folded
        raise ValueError("it is a volume; sample it onto the surface with mri_vol2surf.")
    check_cells(math.prod(shape), "save fewer frames")
    with damage(*_FAILURES, TypeError):
        values = freesurfer.MGHImage.from_stream(io.BytesIO(raw)).get_fdata()
    return list(values.reshape(-1, shape[3], order="F").T)


def _places(points: np.ndarray) -> dict[str, Any]:
    """The directions of a sphere's vertices from its centre."""
    points = points.astype(np.float64)
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise ValueError("its vertices do not each have three finite coordinates; give another sphere.")
    # |p|² = 2 p·c + constant on a sphere with centre c.
    centre = np.linalg.lstsq(
        np.column_stack([2 * points, np.ones(len(points))]), (points**2).sum(1), rcond=None
    )
    offset = centre[0][:3]
    if np.linalg.norm(offset) > 1e-3 * np.abs(points - offset).max():
        points = points - offset
    radii = np.linalg.norm(points, axis=1)
    if not np.ptp(radii) < _ROUNDNESS * radii.mean():
        raise ValueError(
            "its surface is not a sphere; give the hemisphere's sphere, such as lh.sphere, as grid=."
        )
    x, y, z = points.T
    angles = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return {
        axis: ("vertex", angle, cf) for (axis, cf), angle in zip(CF_ATTRIBUTES.items(), angles, strict=True)
    }


def _meta(entries: Mapping[str, str | None]) -> gifti.GiftiMetaData:
    """Those that say anything, without the control characters that XML cannot hold."""
    return gifti.GiftiMetaData(
        {key: "".join(c if c.isprintable() else " " for c in text) for key, text in entries.items() if text}
    )
