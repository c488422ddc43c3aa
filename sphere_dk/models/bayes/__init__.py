"""Smoothing on compact manifolds (Angers and Kim, 2005)."""

from sphere_dk.models.bayes.model import BayesSmoother

__all__ = ["BayesSmoother"]
