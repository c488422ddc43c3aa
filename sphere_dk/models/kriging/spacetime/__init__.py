"""Kriging where sites also have a time, a height or both."""
