"""Permeability and measurements from files, and fields to files."""

from ._read import read_permeability, read_property
from ._write import write_fields
from .measurements import read_measurements

__all__ = ["read_measurements", "read_permeability", "read_property", "write_fields"]
