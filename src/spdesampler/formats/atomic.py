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
        samples may have taken days.

    Raises
    ------
    InputError
        If `target` may not be replaced, now or when the draft is published.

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
        self._spare_runs()
        if self.target.exists() and not overwrite:
            raise self._taken()
        self.path = self.target.with_name(f".{self.target.name[:50]}.{uuid.uuid4().hex}.part")

    def publish(self) -> None:
        """Give the draft its name."""
        _sync(self.path)
        # A run may have begun while the draft was written.
        self._spare_runs()
        if not self._overwrite:
            try:
                # Unlike a rename, a link fails if the target has appeared in the meantime.
                os.link(self.path, self.target)
            except OSError:
                if self.target.exists():
                    raise self._taken() from None
            else:
                self.discard()
                return
        _rename(self.path, self.target)

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self.path.unlink()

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

    def _spare_runs(self) -> None:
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


def write_whole(path: Path, data: bytes | memoryview, scratch: Path) -> None:
    """Give `path` new content, such that at every moment it holds all of the old or the new.

    This is how a run replaces its own files. All other writers use `Draft`, which spares them.

    Parameters
    ----------
    path, data
        The file and its new content.
    scratch
        A name on the same file system, under which the content is written first.

    Raises
    ------
    OSError
        If it cannot be written. `path` is then as it was.
    """
    try:
        scratch.write_bytes(data)
        _sync(scratch)
        _rename(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _rename(source: Path, target: Path) -> None:
    os.replace(source, target)
    # The new name outlasts a crash once its folder is synced, which not every system can do.
    with contextlib.suppress(OSError):
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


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
    return (folder / "lock").exists() or any(folder.glob("*.log"))
