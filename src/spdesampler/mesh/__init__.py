"""Geometry: boxes and unstructured meshes, their files and their refinement."""

from .mesh import Mesh

__all__ = ["Mesh"]
