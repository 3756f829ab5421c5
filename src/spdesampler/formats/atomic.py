"""Files that appear whole or not at all, and never in the place of a run's samples."""

from __future__ import annotations

import contextlib
import os
import uuid
from pathlib import Path

from ..errors import InputError

RUN_FORMAT = "spdesampler-mlmc"
"""The attribute `format` of a run file, which is an HDF5 file."""

_HDF5 = b"\x89HDF\r\n\x1a\n"
_JOURNALS = ".journal"


def journal_folder(run: Path) -> Path:
    """Where a run keeps its lock, and the samples that are not in its file yet."""
    return run.with_name(run.name + _JOURNALS)


class Draft:
    """A file that is written at `path`, beside `target`, and gets that name on `publish`.

    As a context manager it gives `path`, and publishes it unless the block fails.

    Parameters
    ----------
    target
        The name that the finished file gets. A symbolic link is followed.
    overwrite
        Whether it may replace a file. It never replaces a run file or one of its journals, whose
        samples may have taken days. Only the run itself may: it shows that a draft is its own by
        setting `path` to a name in the folder of its journals.

    Raises
    ------
    InputError
        If `target` may not be replaced, now, on asking for `path`, or on `publish`.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with Draft(Path(folder, "note.txt"), overwrite=False) as draft:
    ...         _ = draft.write_text("whole")
    ...     os.listdir(folder)
    ['note.txt']
    """

    def __init__(self, target: Path, overwrite: bool) -> None:
        self.target = Path(os.path.realpath(target))
        self._named, self._overwrite = Path(target), overwrite
        if self.target.exists() and not self.target.is_file():
            raise InputError(f"Cannot write {target}: it is not a regular file. Choose another.")
        name = f".{self.target.name[:50]}.{uuid.uuid4().hex}.part"
        self._path, self._of_run = self.target.with_name(name), False
        if self.target.exists() and not overwrite:
            self.spare_runs()
            raise self._taken()

    @property
    def path(self) -> Path:
        """Where to write. Asking for it refuses a run's files before any work is done."""
        self.spare_runs()
        return self._path

    @path.setter
    def path(self, scratch: Path) -> None:
        self._path, self._of_run = scratch, scratch.parent.name.endswith(_JOURNALS)

    def publish(self) -> None:
        """Give the draft its name."""
        with self._path.open("rb+") as file:
            os.fsync(file.fileno())
        # A run may have begun while the draft was written.
        self.spare_runs()
        if not self._overwrite:
            try:
                # Unlike a rename, a link fails if the target has appeared in the meantime.
                os.link(self._path, self.target)
            except OSError:
                if self.target.exists():
                    raise self._taken() from None
            else:
                self.discard()
                return
        os.replace(self._path, self.target)

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()

    def __enter__(self) -> Path:
        return self.path

    def __exit__(self, kind: type | None, *details: object) -> None:
        try:
            if kind is None:
                self.publish()
        finally:
            self.discard()

    def _taken(self) -> InputError:
        return InputError(
            f"{self.target} exists already. Choose another name, or allow overwriting "
            "(overwrite=True, or --overwrite on the command line)."
        )

    def spare_runs(self) -> None:
        """Raise `InputError` if the target belongs to a run, and the draft does not."""
        if self._of_run:
            return
        if _is_run_file(self.target):
            raise InputError(
                f"{self._named} is a run file, and replacing it would lose its samples, so even "
                "overwriting leaves it alone. Choose another name, or delete the file yourself."
            )
        for folder in (
            journal_folder(self._named),
            journal_folder(self.target),
            self.target.parent,
        ):
            if _holds_journals(folder):
                raise InputError(
                    f"{self._named} belongs to a run that is under way or was interrupted, with "
                    f"journals in {folder}. Choose another name, or delete that run yourself."
                )


def _is_run_file(path: Path) -> bool:
    """By its content, whatever its name and its format version."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(2**16)
        if not head.startswith(_HDF5):
            return False
        import h5py

        try:
            with h5py.File(file, "r") as content:
                return str(content.attrs.get("format")) == RUN_FORMAT
        except (OSError, KeyError, ValueError, TypeError, RuntimeError):
            # Samples may yet be saved from a damaged file. Its attributes come first.
            return RUN_FORMAT.encode() in head


def _holds_journals(folder: Path) -> bool:
    # Unlike Path's, this `isdir` accepts a name that its suffix has made too long.
    if not folder.name.endswith(_JOURNALS) or not os.path.isdir(folder):
        return False
    # A lock is a file "lock.<claim>", or plain "lock" if an earlier version holds it.
    return any(folder.glob("lock*")) or any(folder.glob("*.log"))
