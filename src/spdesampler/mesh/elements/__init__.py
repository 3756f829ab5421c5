"""Cells of the five standard shapes: their geometry, topology, refinement and search."""
