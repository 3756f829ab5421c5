"""Reading in a child process, for readers that a bad file can crash or send into a loop.

MFEM aborts on what it cannot parse, and several of meshio's readers wait for ever at the end of a
truncated file. The child never starts MPI, so every rank may have one.
"""

from __future__ import annotations

import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from ...errors import Error, ResourceError
from ..data import MeshData
from ..elements.reference import load_mfem
from . import through_meshio
from .mfem_object import convert
from .streams import damaged


def with_mfem(content: bytes) -> MeshData:
    """The mesh that MFEM makes of this text."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "plain.mesh")
        # MFEM reads zeros past the end of a list of nodes. This makes a short list show.
        file.write_bytes(content.lstrip() + b"\n1e300" * (b"FiniteElementSpace" in content))
        return _in_child(file, "mfem")


def with_meshio(file: Path) -> MeshData:
    """The mesh that meshio reads from the file."""
    return _in_child(file, "meshio")


def _in_child(file: Path, reader: str) -> MeshData:
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "answer")
        program = f"from {__name__} import serve; serve()"
        child = subprocess.run(
            [sys.executable, "-c", program, reader, str(file.absolute()), str(answer)],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=False,
        )
        if child.returncode == -9 or re.search(rb"bad_alloc|MemoryError", child.stderr):
            raise ResourceError(
                f"The {reader} reader ran out of memory, or was killed. The mesh is too large "
                "for this machine, unless a count in the file is wrong."
            )
        if child.returncode or not answer.exists():
            lines = child.stderr.decode(errors="replace").splitlines()
            lines = [line.strip(" ->") for line in lines if line.strip() and " ... in " not in line]
            reason = f" ({lines[-1][:200]})" if lines else ""
            raise damaged(f"The {reader} reader gave up{reason}.")
        result: MeshData | Error = pickle.loads(answer.read_bytes())
    if isinstance(result, Error):
        raise result
    return result


def serve() -> None:
    """The child: leave the mesh, or the reason for refusing it, in a file."""
    reader, file, answer = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
    result: MeshData | Error
    try:
        result = _with_mfem(file) if reader == "mfem" else _with_meshio(file)
    except Error as error:
        result = error
    answer.write_bytes(pickle.dumps(result))


def _with_mfem(file: Path) -> MeshData:
    mfem, content = load_mfem(), file.read_bytes()
    # An inline mesh may be of any size, however short its file.
    if b"MFEM INLINE" not in content:
        _limit_time(len(content))
    mesh = mfem.Mesh(str(file), 0, 0, False)
    if mesh.GetNodes() is not None and (mesh.GetNodes().GetDataArray() == 1e300).any():
        raise damaged("Section nodes holds too few numbers.")
    return convert(mesh)


def _with_meshio(file: Path) -> MeshData:
    formats = through_meshio.formats_of(file)
    # Some formats keep their data in other files of the same stem.
    _limit_time(sum(p.stat().st_size for p in file.parent.iterdir() if p.stem == file.stem))
    return through_meshio.read(through_meshio.legible(file, Path.cwd() / "copy"), *formats)


def _limit_time(size: int) -> None:
    """End the process after far more processor time than `size` bytes can need."""
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, 5 + size / 1e5)
