"""Smooth fields on the sphere, with honest uncertainty, in PyTorch.

Public names load on first use, so importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sphere_dk import kernels, nn
    from sphere_dk.geometry.mesh import Mesh
    from sphere_dk.geometry.points import to_lonlat, to_xyz
    from sphere_dk.models.auto import AutoSmoother
    from sphere_dk.models.bayes import BayesSmoother
    from sphere_dk.models.bayes.density import histospline
    from sphere_dk.models.bayes.manifold_spline import ManifoldSpline
    from sphere_dk.models.checkpoint import load
    from sphere_dk.models.corridor import MeanCorridor
    from sphere_dk.models.deepkriging import DeepKriging
    from sphere_dk.models.density import Density
    from sphere_dk.models.gls import FunctionalGLS
    from sphere_dk.models.kriging import Kriging
    from sphere_dk.models.spline import SplineSmoother

__version__ = "0.2.0"
__all__ = [
    "AutoSmoother",
    "BayesSmoother",
    "DeepKriging",
    "Density",
    "FunctionalGLS",
    "Kriging",
    "ManifoldSpline",
    "MeanCorridor",
    "Mesh",
    "SplineSmoother",
    "histospline",
    "kernels",
    "load",
    "nn",
    "to_lonlat",
    "to_xyz",
]

_HOMES = {
    "AutoSmoother": "models.auto",
    "BayesSmoother": "models.bayes",
    "ManifoldSpline": "models.bayes.manifold_spline",
    "histospline": "models.bayes.density",
    "DeepKriging": "models.deepkriging",
    "Density": "models.density",
    "FunctionalGLS": "models.gls",
    "Kriging": "models.kriging",
    "MeanCorridor": "models.corridor",
    "Mesh": "geometry.mesh",
    "SplineSmoother": "models.spline",
    "load": "models.checkpoint",
    "to_lonlat": "geometry.points",
    "to_xyz": "geometry.points",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in ("kernels", "nn", "plot", "data"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
