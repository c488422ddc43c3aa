"""Simultaneous confidence corridors (Hu and Li)."""

from sphere_dk.models.corridor.model import CorridorTest, MeanCorridor

__all__ = ["CorridorTest", "MeanCorridor"]
