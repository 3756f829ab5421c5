"""A run's state and samples, in memory and in the run file with its journals."""

from .journal import Journal
from .run import Aim, Plan, Run, Settings
from .runfile import RunFile, journal_folder, read_run
from .samples import Batch, Table, Tables, Term, links, shape_changed

__all__ = [
    "Aim",
    "Batch",
    "Journal",
    "Plan",
    "Run",
    "RunFile",
    "Settings",
    "Table",
    "Tables",
    "Term",
    "journal_folder",
    "links",
    "read_run",
    "shape_changed",
]
