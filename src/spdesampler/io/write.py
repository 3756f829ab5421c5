"""Fields to files, in the format that the suffix names."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import checks
from ..errors import InputError
from ..formats.text import as_path
from ..parallel import Comm, together
from . import modflow
from .plain import GrdeclWriter, NumpyWriter
from .source import Source, Writer
from .vtu import VtuWriter
from .xdmf import XdmfWriter

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from ..hierarchy import Level

_WRITERS: dict[str, type[Writer]] = {
    ".h5": XdmfWriter,
    ".hdf5": XdmfWriter,
    ".xdmf": XdmfWriter,
    ".xmf": XdmfWriter,
    ".vtu": VtuWriter,
    ".npy": NumpyWriter,
    ".grdecl": GrdeclWriter,
    ".inc": GrdeclWriter,
}
_PATIENCE = 10.0
"""Seconds for which a rank that failed to make a field waits for the others to hear of it."""
_END = object()


def write_fields(
    path: str | os.PathLike[str],
    level: Level,
    fields: ArrayLike | Iterable[ArrayLike],
    *,
    names: str | Sequence[str] | None = None,
    lognormal: bool = False,
    overwrite: bool = False,
    metadata: Mapping[str, object] | None = None,
) -> Path:
    """Write fields to a file, in the format that its suffix names. Collective.

    Parameters
    ----------
    path : str or path
        Ends in .h5 or .xdmf (both files are written), .vtu, .npy or .grdecl. On a MODFLOW grid,
        .txt, .dat, .ref or .arr give one field as an external array for OPEN/CLOSE.
    level : Level
        The level of the fields. An agglomerated one is written on the cells that its agglomerates
        are made of.
    fields : array_like or iterable
        Of shape (size,) or (m, size), or yielding arrays of shape (size,), of which only one is
        held at a time.
    names : str or list of str, optional
        One for each field.
    lognormal : bool, default False
        Write exp(field).
    overwrite : bool, default False
        Replace a file that is there.
    metadata : dict, optional
        Stored as JSON, except in .npy and in MODFLOW's arrays.

    Returns
    -------
    pathlib.Path
        The file. It appears only once it is complete.

    Raises
    ------
    InputError
        If the file exists, the format cannot hold this level, or a field has another shape or is
        not finite.
    ResourceError
        If the disk is full.

    Notes
    -----
    If the mesh was read from a VTK file, a .vtu has all of that file's points, cells and arrays,
    in their order. The fields are NaN on cells outside the domain. A field replaces an array of
    the same name on the domain's cells. A refined level has its own cells, with their cell data.

    Examples
    --------
    >>> import tempfile
    >>> level = spde.Hierarchy.refine(spde.Mesh.box((2, 1), (2, 1)), levels=1)[0]
    >>> path = spde.io.write_fields(Path(tempfile.mkdtemp(), "k.npy"), level, [[1, 2], [3, 4]])
    >>> np.load(path).tolist()
    [[1.0, 2.0], [3.0, 4.0]]
    """
    comm = getattr(level, "comm", None)
    if comm is None or not hasattr(level, "outline"):
        raise InputError(f"level must be a Level, such as hierarchy[0], not {level!r:.80}.")
    source = Source(level)
    with together(comm):
        target = as_path(path)
        writers = dict(_WRITERS)
        if level.hierarchy.mesh.modflow:
            writers |= dict.fromkeys(modflow.SUFFIXES, modflow.ModflowWriter)
        kind = writers[checks.choice("file suffix", target.suffix.lower(), list(writers))]
        writer = kind(source, target, overwrite, _json(metadata))
        given = _names(names, writer)
        single, items = _items(fields)
    single = any(comm.allgather(single))
    watch = comm.Dup() if comm.size > 1 else None
    try:
        writer.begin()
        while (values := _next(items, comm, watch)) is not _END:
            index = len(writer.names)
            with together(comm):
                values = _checked(values, index, level, lognormal)
                if given is not None and index == len(given):
                    raise InputError(f"There are more fields than the {len(given)} names.")
            name = writer.default_name(index) if given is None else given[index]
            writer.add(name, values)
            writer.names.append(name)
        if not writer.names:
            raise InputError("There are no fields to write. Give at least one.")
        if given is not None and len(given) != len(writer.names):
            raise InputError(f"There are {len(given)} names for {len(writer.names)} fields.")
        writer.end(single)
        writer.root(writer.publish)
    finally:
        writer.discard()
        if watch is not None:
            watch.Free()
    return target


def _json(metadata: Mapping[str, object] | None) -> str:
    def simple(value: object) -> object:
        return value.tolist() if isinstance(value, (np.ndarray, np.generic)) else str(value)

    try:
        return json.dumps(dict(metadata or {}), default=simple)
    except (TypeError, ValueError) as error:
        raise InputError(f"metadata must be a dictionary that JSON can hold: {error}.") from None


def _names(names: str | Iterable[str] | None, writer: Writer) -> list[str] | None:
    if names is None:
        return None
    given = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in given) or len(set(given)) < len(given):
        raise InputError(f"names must be strings that differ from each other, not {names!r:.80}.")
    for name in given:
        writer.check_name(name)
    return given


def _items(fields: ArrayLike | Iterable[ArrayLike]) -> tuple[bool, Iterator[object]]:
    if isinstance(fields, (str, Mapping)) or not np.iterable(fields):
        raise InputError(f"fields must be an array or yield arrays, not {fields!r:.80}.")
    if isinstance(fields, (list, tuple)):
        single = bool(fields) and isinstance(fields[0], Real)
    else:
        single = getattr(fields, "ndim", None) == 1
    return single, iter([fields] if single else fields)


def _next(items: Iterator[object], comm: Comm, watch: Comm | None) -> object:
    """The next field, or the failure of any rank to make it."""
    if watch is None:
        return next(items, _END)
    failure, values = None, None
    try:
        values = next(items, _END)
    except Exception as error:
        failure = error
    # Making a field may communicate, so the others may be waiting for this rank in there. Then it
    # raises alone, which ends the job, where a blocking call would hang it.
    arrived, deadline = watch.Ibarrier(), time.monotonic() + _PATIENCE
    while failure and not arrived.Test():
        if time.monotonic() > deadline:
            raise failure
        time.sleep(0.005)
    arrived.Wait()
    with together(comm):
        if failure:
            raise failure
    if len(set(comm.allgather(values is _END))) > 1:
        raise InputError("The ranks have different numbers of fields. Give each its part of all.")
    return values


def _checked(values: object, index: int, level: Level, lognormal: bool) -> np.ndarray:
    values = checks.finite(f"Field {index}", values)
    if values.shape != (level.size,):
        raise InputError(
            f"Field {index} has shape {values.shape}, but level {level.index} has "
            f"{level.size:,} cells on this rank. Give one row of that length for each field."
        )
    if not lognormal:
        return values
    with np.errstate(over="ignore"):
        return checks.finite(f"With lognormal, the exponential of field {index}", np.exp(values))
