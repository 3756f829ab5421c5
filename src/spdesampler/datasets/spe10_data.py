"""Model 2 of the Tenth SPE Comparative Solution Project (Christie and Blunt, 2001)."""

from __future__ import annotations

import contextlib
import os
import time
import zipfile
import zlib
from collections.abc import Iterator
from numbers import Real
from pathlib import Path

import numpy as np

from .. import checks
from ..errors import InputError, ResourceError
from ..fingerprint import fingerprint
from ..formats.atomic import Draft
from ..formats.text import as_path, existing_file, numbers, read_stream, read_text
from ..parallel import cache_folder
from .download import download

URL = "https://www.spe.org/web/csp/datasets/por_perm_case2a.zip"
LAYERS, LAYER_CELLS = 85, 220 * 60
_COUNT = 3 * LAYERS * LAYER_CELLS
_NAMES = ("spe_perm.dat", "spe_perm.dat.gz", "por_perm_case2a.zip")
_CACHE_VERSION = 1
_MAX_BYTES = 2**29


class MissingDataError(InputError):
    """No copy of a data set was named, and none has been fetched."""


def spe10(layer: int | None = 1, path: str | os.PathLike[str] | None = None) -> np.ndarray:
    """The permeability of SPE10 model 2, which has 60 × 220 × 85 cells of 20 × 10 × 2 ft.

    Parameters
    ----------
    layer : int or None
        1 (the top) to 85, or None for the whole model.
    path : str or Path, optional
        `spe_perm.dat` (plain, gzipped or in SPE's zip) or a folder that holds it. The default is
        the environment variable SPDESAMPLER_SPE10, and then what `fetch` stored.

    Returns
    -------
    numpy.ndarray
        In mD, with x fastest. For a layer, Kx, of shape (13200,). For the whole model, Kx, Ky and
        Kz, of shape (1122000, 3).

    Raises
    ------
    MissingDataError
        If no path is named and nothing has been fetched.
    InputError
        If there is no such layer, or the file is not SPE10's.

    Examples
    --------
    >>> mesh = spde.Mesh.box(size=(1200, 2200), cells=(60, 220))
    >>> permeability = spde.datasets.spe10(layer=1)  # doctest: +SKIP
    """
    if layer is None:
        return np.array(_load(_locate(path)).T, order="C")
    start = (check_layer(layer) - 1) * LAYER_CELLS
    return np.array(_load(_locate(path))[0, start : start + LAYER_CELLS])


def check_layer(layer: int) -> int:
    if checks.whole("layer", layer, 1) > LAYERS:
        raise InputError(f"SPE10 has the layers 1 to {LAYERS}, so there is no layer {layer}.")
    return int(layer)


def fetch(
    name: str,
    url: str | None = None,
    *,
    overwrite: bool = False,
    timeout: float = 30,
    retries: int = 2,
) -> Path:
    """Download a data set for later calls to find.

    The download is read in full before it is kept. One that fails changes nothing.

    Parameters
    ----------
    name : str
        "spe10".
    url : str, optional
        Another address of the same file.
    overwrite : bool
        Whether to replace a sound copy that is there already.
    timeout : float
        Seconds for which the server may send nothing, or next to nothing.
    retries : int
        Further attempts after a time-out, a broken connection or a busy server.

    Returns
    -------
    Path
        Where the file is.

    Raises
    ------
    InputError
        If the download fails, or is not the data set.
    ResourceError
        If it cannot be stored.

    Examples
    --------
    >>> path = spde.datasets.fetch("spe10")  # doctest: +SKIP
    """
    checks.choice("data set", name, ["spe10"])
    retries = checks.whole("retries", retries, 0)
    if not isinstance(timeout, Real) or not 0 < timeout < 1e9:
        raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
    target, url = _stored(), url or URL
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_old_drafts(target.parent)
        if not overwrite:
            with contextlib.suppress(InputError):
                _load(existing_file(target))
                return target
        remedy = "Try again, or get the file in a browser and set SPDESAMPLER_SPE10 to its path."
        # The file is made only now, so that a kill during the download leaves nothing.
        data = download(url, _MAX_BYTES, float(timeout), retries, remedy)
        with Draft(target, overwrite=True) as draft:
            draft.write_bytes(data)
            try:
                values = _parse(draft)
            except InputError as error:
                raise InputError(str(error).replace(str(draft), url)) from None
        _save(values, _cache_file(target))
    except OSError as error:
        raise ResourceError(
            f"Cannot store SPE10 in {target.parent}: {error.strerror or error}. "
            "Set SPDESAMPLER_CACHE to a folder that has room and can be written."
        ) from None
    return target


def _remove_old_drafts(folder: Path) -> None:
    """Those of processes that were killed. A living one needs its draft for seconds."""
    for draft in folder.glob(".spe10*.part"):
        with contextlib.suppress(OSError):
            if time.time() - draft.stat().st_mtime > 600:
                draft.unlink()


def _stored() -> Path:
    return cache_folder() / "spe10.download"


def _locate(path: str | os.PathLike[str] | None) -> Path:
    if path is None:
        path = os.environ.get("SPDESAMPLER_SPE10") or None
    if path is None:
        if os.path.isfile(_stored()):
            return _stored()
        raise MissingDataError(
            "The SPE10 data is not here. Run `spdesampler fetch spe10`, or download "
            f"{URL} and set SPDESAMPLER_SPE10 to its path."
        )
    if not os.path.isdir(folder := as_path(path)):
        return existing_file(path)
    for name in (*_NAMES, *map(str.upper, _NAMES)):
        if os.path.isfile(folder / name):
            return folder / name
    raise InputError(f"{folder} holds none of {', '.join(_NAMES)}. Name the file itself.")


def _cache_file(source: Path) -> Path:
    status = source.stat()
    key = fingerprint(
        ascii(source.resolve()), f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    )
    return cache_folder() / f"spe10-v{_CACHE_VERSION}-{key}.npy"


def _load(source: Path) -> np.ndarray:
    """(3, cells). The cache is mapped, so a rank holds only the pages that it reads."""
    cache = _cache_file(source)
    values = _cached(cache)
    if values is None:
        with _turn(cache):
            values = _cached(cache)
            if values is None:
                values = _parse(source)
                _save(values, cache)
    return values


def _cached(cache: Path) -> np.ndarray | None:
    try:
        values = np.load(cache, mmap_mode="r")
    except Exception:
        # Whatever is wrong with it, the source is still there.
        return None
    return values if values.shape == (3, _COUNT // 3) and values.dtype == np.float64 else None


def _save(values: np.ndarray, cache: Path) -> None:
    with contextlib.suppress(OSError), Draft(cache, True) as draft, draft.open("wb") as file:
        np.save(file, values)


@contextlib.contextmanager
def _turn(file: Path) -> Iterator[None]:
    """Let one process at a time make `file`. Without locks, each makes it, which is only slow."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            file.parent.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(file.with_suffix(".lock").open("a")), fcntl.LOCK_EX)
        yield


def _parse(source: Path) -> np.ndarray:
    text = _text(source)
    values = numbers(text, source, most=_COUNT)
    if len(values) != _COUNT:
        raise InputError(
            f"{source} has {len(values):,} values, but SPE10's spe_perm.dat has {_COUNT:,}. "
            "It is truncated or another file; get it again with `spdesampler fetch spe10`."
        )
    # A cut inside the last number leaves the count right, but loses its negative exponent.
    if not text[-1].isspace() and values[-1] > 1e3 * values[-7:-1].max():
        raise InputError(f"{source} is truncated inside its last value. Get it again.")
    return checks.positive(f"The permeability in {source}", values).reshape(3, -1)


def _text(source: Path) -> str:
    try:
        with source.open("rb") as file:
            if file.read(2) != b"PK":
                return read_text(source)
        with zipfile.ZipFile(source) as archive:
            for member in archive.infolist():
                if Path(member.filename).name.lower() == _NAMES[0]:
                    if member.file_size > _MAX_BYTES:
                        raise InputError(f"{member.filename} in {source} is too large for SPE10.")
                    with archive.open(member) as stream:
                        return read_stream(stream, source)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{source} is truncated or damaged ({error}). Get it again.") from None
    except OSError as error:
        raise InputError(f"Cannot read {source}: {error.strerror or error}.") from None
    raise InputError(f"{source} does not hold {_NAMES[0]}. SPE10 model 2 is in {_NAMES[2]}.")
