"""Polygons and masks, their coasts, and cutting triangles along them. Needs shapely."""
