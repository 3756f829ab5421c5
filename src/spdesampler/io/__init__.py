"""Permeability and measurements from files, and fields to files."""

from .measurements import read_measurements
from .read import read_permeability, read_property
from .write import write_fields

__all__ = ["read_measurements", "read_permeability", "read_property", "write_fields"]
