"""Kriging: the Gaussian process of :mod:`sphere_dk.gp`, on the user's columns and in the user's units."""

from sphere_dk.models.kriging.model import Kriging

__all__ = ["Kriging"]
