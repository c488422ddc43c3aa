"""Maps, drawn with matplotlib alone. Degrees and NumPy arrays go in; a ``Figure`` comes out."""

from sphere_dk.plot.curves import memory_plot, variogram_plot
from sphere_dk.plot.density_map import density_map
from sphere_dk.plot.fit_map import fit_map
from sphere_dk.plot.mesh_map import mesh_map
from sphere_dk.plot.panel import Panel
from sphere_dk.plot.significance_map import Estimate, significance_map
from sphere_dk.plot.view import View

__all__ = [
    "Estimate",
    "Panel",
    "View",
    "density_map",
    "fit_map",
    "memory_plot",
    "mesh_map",
    "significance_map",
    "variogram_plot",
]
