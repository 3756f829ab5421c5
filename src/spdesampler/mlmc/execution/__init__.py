"""Taking the samples: groups of ranks, scheduling, signals and progress."""

from .coordinator import Request
from .driver import Driver
from .evaluation import SampleError
from .progress import Progress
from .stopping import Stop

__all__ = ["Driver", "Progress", "Request", "SampleError", "Stop"]
