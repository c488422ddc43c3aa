"""Sums over groups and sparse factorisations, in torch."""
