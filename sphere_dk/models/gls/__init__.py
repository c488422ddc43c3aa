"""Functional GLS under long memory (Ovalle-Muñoz and Ruiz-Medina)."""

from sphere_dk.models.gls.model import FunctionalGLS

__all__ = ["FunctionalGLS"]
