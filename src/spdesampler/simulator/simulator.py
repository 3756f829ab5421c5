"""A folder, a field, a command and a result for each sample."""

from __future__ import annotations

import os
import shlex
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from .. import checks
from ..errors import InputError
from ..fingerprint import fingerprint
from ..hierarchy import Level
from ..parallel import SERIAL, together
from . import process
from .process import SimulatorError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    File = str | os.PathLike[str]

LOG = "simulator.log"
Step = TypeVar("Step")


class Simulator:
    """An outside program as a quantity: ``simulator(theta, level)`` runs it on one field.

    Each call makes a new folder, copies `files` into it, writes the field, runs the command
    there, reads the result and removes the folder. A failure keeps the folder.

    Parameters
    ----------
    command : list of str
        The program and its arguments. No shell reads them. The program is looked for on the PATH
        or from the current folder; the arguments are seen from the sample's folder.
    write : str or callable
        ``write(folder, theta, level)`` writes the program's input. `theta` and `level` have all
        cells, on any number of ranks. A file name, such as "theta.npy", has `io.write_fields`
        write θ itself; a name that ends in ".txt" gets one value on each line.
    read : str or callable
        ``read(folder)`` returns a number or an array. A file name stands for a ".npy" file, or
        for a text file that holds only numbers.
    files : list of paths, optional
        Files and folders to copy into each sample's folder.
    folder : path, default "simulations"
        Where the samples' folders are made.
    timeout : float, default 3600
        The seconds after which the program is killed, with all that it started.
    environment : dict, optional
        Further environment variables. Those of mpirun and of the scheduler are not passed on.
    keep : bool, default False
        Keep the folders of the samples that succeed, too.

    Raises
    ------
    InputError
        If the program or one of `files` is not found.
    SimulatorError
        From a call, if the program fails or leaves no finite result. `mlmc.estimate` turns it
        into a `SampleError`, which names the sample.

    Examples
    --------
    >>> import sys
    >>> _ = Path("total.py").write_text("print(sum(map(float, open('theta.txt'))))")
    >>> total = spde.Simulator(
    ...     [sys.executable, "total.py"], "theta.txt", "simulator.log", files=["total.py"]
    ... )
    >>> total([1, 2, 3, 4], spde.Hierarchy.refine(spde.Mesh.box((1, 1), 2), levels=1)[0])
    10.0
    """

    def __init__(
        self,
        command: Sequence[File],
        write: str | Callable[[Path, np.ndarray, Level], object],
        read: str | Callable[[Path], ArrayLike],
        *,
        files: Sequence[File] = (),
        folder: File = "simulations",
        timeout: float = 3600,
        environment: Mapping[str, str] | None = None,
        keep: bool = False,
    ) -> None:
        self.write, self.read = _step("write", write), _step("read", read)
        self.folder, self.keep = Path(folder).expanduser().absolute(), bool(keep)
        self.timeout = checks.positive_number("timeout", timeout)
        self.environment = {name: str(value) for name, value in (environment or {}).items()}
        self.files = _files(
            [files] if isinstance(files, (str, os.PathLike)) else files, self.folder
        )
        self.command = _command(command, self.environment.get("PATH"))
        if isinstance(read, str) and Path(read).name in [file.name for file in self.files]:
            raise InputError(
                f"{read} is among the files, and could pass for a result. Leave it out."
            )
        self.__name__ = Path(self.command[0]).name

    def __call__(self, theta: ArrayLike, level: Level) -> float | np.ndarray:
        """The result for one field. Collective: the first of the level's ranks runs the program.

        Parameters
        ----------
        theta : array_like
            A value for each of this rank's cells of the level.
        level : Level
            Such as ``hierarchy[0]``.

        Returns
        -------
        float or ndarray
            What `read` gives, on all ranks.

        Raises
        ------
        SimulatorError
            If the program fails, or leaves no finite result.
        """
        if not isinstance(level, Level):
            raise InputError(f"level must be a Level, such as hierarchy[0], not {level!r:.80}.")
        comm, value = level.comm, None
        with together(comm):
            theta = checks.finite("theta", theta)
        whole = level.gather(theta)
        with together(comm):
            if whole is not None:
                alone = level if comm.size == 1 else level.hierarchy.on(SERIAL)[level.index]
                value = self._run(whole, alone)
        result: np.ndarray = comm.bcast(value)
        return result if result.ndim else float(result)

    def _run(self, theta: np.ndarray, level: Level) -> np.ndarray:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix=f"level{level.index}-", dir=self.folder))
        except OSError as error:
            raise InputError(
                f"No folder can be made in {self.folder}: {error.strerror}. Give another `folder`."
            ) from None
        keep = self.keep
        try:
            return self._simulate(folder, theta, level)
        except Exception:  # an interruption is no failure, and leaves nothing
            keep = True
            raise
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _simulate(self, folder: Path, theta: np.ndarray, level: Level) -> np.ndarray:
        try:
            for file in self.files:
                (shutil.copytree if file.is_dir() else shutil.copy)(file, folder / file.name)
            if callable(self.write):
                self.write(folder, theta, level)
            else:
                _write(folder / self.write, theta, level)
        except Exception as error:
            problem = f"The input of {self.__name__} could not be written: {error!r}."
            raise SimulatorError(problem, folder) from error
        variables, log = process.environment(self.environment), folder / LOG
        if failure := process.run(self.command, folder, log, self.timeout, variables):
            problem = f"`{shlex.join(self.command)}` {failure}.{process.last_lines(log)}"
            raise SimulatorError(problem, folder)
        try:
            value = self.read(folder) if callable(self.read) else _read(folder / self.read)
            if not (result := checks.finite("The result", value).copy()).size:
                raise InputError("The result is empty.")
        except Exception as error:
            raise SimulatorError(
                f"{self.__name__} ended normally, but its result could not be read. "
                f"{type(error).__name__}: {str(error).rstrip('.')}.{process.last_lines(log)}",
                folder,
            ) from error
        return result

    @property
    def fingerprint(self) -> str:
        """A digest of the program's name and of the steps, for run files.

        Paths differ between machines, and are left out. A resumed run computes some samples
        again, which shows whether the program or its input has changed.
        """
        from ..mlmc.quantity import identify

        steps = [identify(step) for step in (self.write, self.read)]  # type: ignore[arg-type]
        return fingerprint("simulator", self.__name__, steps)

    def __repr__(self) -> str:
        return f"<Simulator: {shlex.join(self.command)}>"


def _step(name: str, step: Step) -> Step:
    if isinstance(step, str) and step and not Path(step).is_absolute():
        if ".." not in Path(step).parts:
            return step
    elif callable(step):
        return step
    raise InputError(
        f"{name} must be a function, or the name of a file within the sample's folder, "
        f"not {step!r:.80}."
    )


def _command(command: Sequence[File], path: str | None) -> list[str]:
    if isinstance(command, (str, bytes, os.PathLike)) or not command:
        raise InputError(
            "command must be a list of the program and its arguments, such as "
            f"['flow', 'CASE.DATA'], not {command!r:.80}. No shell reads it."
        )
    name, *arguments = map(str, command)
    if (program := shutil.which(os.path.expanduser(name), path=path)) is None:
        raise InputError(
            f"The program {name!r} is not found, or may not be executed. Put it on the PATH, or "
            "give its path. Each argument is an item of its own in the list."
        )
    return [os.path.abspath(program), *arguments]


def _files(files: Sequence[File], folder: Path) -> list[Path]:
    paths = [Path(os.path.abspath(os.path.expanduser(file))) for file in files]
    for number, path in enumerate(paths):
        if not path.exists():
            raise InputError(f"{path} is among the files to copy, but does not exist.")
        if folder.resolve().is_relative_to(path.resolve()):
            raise InputError(f"{path} holds the samples' own folders. Give another `folder`.")
        if path.name in [other.name for other in paths[:number]]:
            raise InputError(f"Two of the files are named {path.name}. Give their folders instead.")
    return paths


def _write(path: Path, theta: np.ndarray, level: Level) -> None:
    from ..io import write_fields

    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() == ".txt":
        np.savetxt(path, theta, "%.17g")
    else:
        write_fields(path, level, theta, overwrite=True)


def _read(path: Path) -> np.ndarray:
    if path.suffix.lower() == ".npy":
        return np.asarray(np.load(path))
    # Fortran writes 1.5D+02. A comma is refused, since it may be a decimal one.
    words = path.read_text("utf-8-sig").split()
    return np.array([float(word.upper().replace("D", "E")) for word in words]).squeeze()
