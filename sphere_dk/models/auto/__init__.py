"""The default model: validation of the other smoothers, and their blend."""

from sphere_dk.models.auto.model import AutoSmoother

__all__ = ["AutoSmoother"]
