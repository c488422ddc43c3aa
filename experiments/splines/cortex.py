"""A hemisphere of FreeSurfer's fsaverage5, from the files that nilearn ships, and subjects simulated round it."""

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch

import sphere_dk as sdk

# How subjects differ, as standard deviations in mm: everywhere alike, by a smooth field, and at each vertex.
OVERALL, SMOOTH, NOISE = 0.1, 0.25, 0.2
DEGREE = 20
# The planted thinning: its depth in mm, and its radius on the sphere.
DEPTH, RADIUS = 0.6, np.radians(25)


@dataclass(frozen=True)
class Hemisphere:
    """The registration sphere, and at its vertices the inflated surface, the thickness and what is cortex."""

    sphere: sdk.Mesh
    inflated: np.ndarray
    thickness: np.ndarray
    cortex: np.ndarray

    @property
    def x(self) -> torch.Tensor:
        return self.sphere.vertices[self.cortex]

    @property
    def y(self) -> np.ndarray:
        return self.thickness[self.cortex]

    @property
    def domain(self) -> sdk.Mesh:
        return self.sphere.subset(self.cortex)


def hemisphere(side: str) -> Hemisphere:
    """The medial wall is what the flat map leaves out, apart from the thin cuts that let it lie flat."""
    if (package := find_spec("nilearn")) is None:
        raise SystemExit("This study reads fsaverage5 from the nilearn package: pip install nilearn.")
    import nibabel

    folder = Path(package.origin).parent / "datasets/data/fsaverage5"
    sphere, inflated, thickness, flat = (
        nibabel.load(folder / f"{name}_{side}.gii.gz").agg_data()
        for name in ("sphere", "infl", "thick", "flat")
    )
    triangles, index = sphere[1], np.arange(len(thickness))
    absent = ~np.isin(index, flat[1])
    deep = absent & ~np.isin(index, triangles[~absent[triangles].all(1)])
    wall = np.isin(index, triangles[deep[triangles].any(1)])
    cortex = np.isin(index, triangles[~wall[triangles].any(1)])
    return Hemisphere(sdk.Mesh(*sphere), inflated[0], thickness.astype(float), cortex)


def thinning(brain: Hemisphere) -> np.ndarray:
    """A round dip in the middle of the lateral surface, exactly zero beyond its radius."""
    places = brain.inflated[brain.cortex]
    outward = np.sign(places[:, 0].mean() - brain.inflated[~brain.cortex, 0].mean())
    angle = (brain.x @ brain.x[(outward * places[:, 0]).argmax()]).clamp(-1, 1).acos().numpy()
    return -DEPTH * (1 - (angle / RADIUS) ** 2).clip(0) ** 2


class Subjects:
    """Independent maps about the template's thickness."""

    def __init__(self, brain: Hemisphere) -> None:
        degree = np.sqrt(np.arange((DEGREE + 1) ** 2)).astype(int)
        modes = sdk.nn.Harmonics(DEGREE)(brain.x).numpy() / (5 + degree)
        self.modes = SMOOTH * modes / np.sqrt((modes**2).sum(1).mean())
        self.mean = brain.y

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        """``(count, n)``."""
        smooth = random.standard_normal((count, self.modes.shape[1])) @ self.modes.T
        return (
            self.mean + random.normal(0, OVERALL, (count, 1)) + smooth + random.normal(0, NOISE, smooth.shape)
        )
