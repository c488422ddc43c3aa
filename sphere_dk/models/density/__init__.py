"""The density of a pattern of points."""

from sphere_dk.models.density.model import Density

__all__ = ["Density"]
