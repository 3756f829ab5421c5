"""Progress on standard error: a bar on a terminal, an occasional line in a log."""

from __future__ import annotations

import sys
import time
from typing import TYPE_CHECKING, NoReturn

if TYPE_CHECKING:
    from tqdm import tqdm

_FIRST_LINE, _LONGEST_GAP = 5.0, 300.0


class Progress:
    """Work is counted in the cost model's units, against the latest forecast of the total."""

    def __init__(self, enabled: bool, name: str = "mlmc") -> None:
        self.enabled = enabled
        self._name = name
        self._began = time.monotonic()
        self._next_line = 0.0
        self._note = ""
        self._total = 1.0
        self._bar: tqdm[NoReturn] | None = None
        if enabled and sys.stderr.isatty():
            from tqdm import tqdm

            layout = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
            self._bar = tqdm(total=1.0, bar_format=layout, leave=False, miniters=0)

    def forecast(self, total: float, note: str) -> None:
        self._total, self._note = total, note

    def show(self, done: float) -> None:
        if not self.enabled:
            return
        share, elapsed = min(done / self._total, 1.0), time.monotonic() - self._began
        if self._bar is not None:
            self._bar.set_description_str(self._note, refresh=False)
            self._bar.n = self._bar.last_print_n = share
            self._bar.update(0)
        elif elapsed >= self._next_line:
            self._next_line = elapsed + min(max(_FIRST_LINE, elapsed / 2), _LONGEST_GAP)
            line = f"{self._name}: {elapsed:.0f} s, {share:.0%}, {self._note}"
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
