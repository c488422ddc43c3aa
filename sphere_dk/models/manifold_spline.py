"""The released module name of :class:`~sphere_dk.ManifoldSpline`."""

from sphere_dk.models.bayes.manifold_spline import ManifoldSpline

__all__ = ["ManifoldSpline"]
