"""Communicators, failure handling, memory limits and the movement of data between ranks."""

from . import kernels
from .comm import SERIAL, Comm, as_mpi, warn, world
from .exchange import large
from .failure import together
from .kernels import cache_folder
from .memory import available_memory, require_memory
from .threads import SOLVING, in_threads, one_blas_thread

__all__ = [
    "SERIAL",
    "SOLVING",
    "Comm",
    "as_mpi",
    "available_memory",
    "cache_folder",
    "in_threads",
    "large",
    "one_blas_thread",
    "require_memory",
    "together",
    "warn",
    "world",
]

kernels.install()
