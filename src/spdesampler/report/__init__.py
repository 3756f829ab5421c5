"""An estimate as one HTML page that can be handed to a colleague."""

from .page import caption as caption
from .page import figure as figure
from .page import headings as headings
from .page import write
from .sample import picture

__all__ = ["picture", "write"]
