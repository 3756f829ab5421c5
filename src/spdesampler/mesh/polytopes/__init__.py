"""Polygons and polyhedra. Each is tiled with standard shapes, and is one cell all the same."""
