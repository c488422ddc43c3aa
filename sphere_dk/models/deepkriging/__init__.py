"""DeepKriging on the sphere (Huang, Wang, Chiang and Wu, arXiv:2604.01689)."""

from sphere_dk.models.deepkriging.model import DeepKriging

__all__ = ["DeepKriging"]
