"""Boxes: tensor grids, of which nothing is stored for each cell."""
