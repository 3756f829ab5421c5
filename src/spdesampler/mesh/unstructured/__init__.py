"""Meshes of standard shapes, examined and labelled."""
