"""Kriging from neighbours (Vecchia, 1988)."""

from sphere_dk.models.kriging.model import Kriging

__all__ = ["Kriging"]
