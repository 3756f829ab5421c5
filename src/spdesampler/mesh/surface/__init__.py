"""Triangles and quadrilaterals in 3D: a sphere, a terrain, a shell or a network of fractures."""
