"""What every command does alike: one parser, one voice among the ranks, one message on failure."""

from __future__ import annotations

import argparse
import io
import json
import os
import re
import shlex
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

from .._version import __version__
from ..errors import Error, InputError
from ..parallel import world
from ..parallel.comm import launched
from .hints import ArgumentParser

if TYPE_CHECKING:
    from _typeshed import SupportsWrite


Group = argparse._ArgumentGroup  # noqa: SLF001
"""Options under one heading. argparse has no public name for the class."""


def rank() -> int:
    """This process's rank, if possible without starting MPI, which may be broken."""
    announced = launched()
    return announced[1] if announced else world().rank


class Parser(ArgumentParser):
    """Prints on rank 0 only, and raises `InputError` where argparse would print its usage."""

    def __init__(self, **settings: object) -> None:
        # An abbreviation in a job script would break as soon as an option is added.
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
            **settings,  # type: ignore[arg-type]
        )
        # By itself, argparse takes -1e3 and -5,0 for options.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf$)")
        self.add_argument("--version", action="version", version=f"spdesampler {__version__}")

    def add_json(self) -> None:
        self.add_argument(
            "--json", action="store_true", help="print one JSON object, and nothing else, on stdout"
        )

    def refuse(self, message: str) -> NoReturn:
        sentence = message if message.endswith((".", "?")) else f"{message}."
        # A command's options are in its own help, also when the main parser finds the fault.
        command = [word for word in self._arguments[:1] if word in self._commands()]
        raise InputError(f"{sentence} See `{' '.join([self.prog, *command])} --help`.")

    def _print_message(self, message: str, file: SupportsWrite[str] | None = None) -> None:
        if rank() == 0:
            super()._print_message(message, file)


def run(
    parser: argparse.ArgumentParser,
    action: Callable[[Namespace], int | None],
    arguments: Sequence[str] | None = None,
) -> int:
    """Parse the command line, and call `action(options)` on all ranks.

    An error that a user can fix, and each warning, is printed once and without a traceback.

    Parameters
    ----------
    parser : argparse.ArgumentParser
        Such as that of `mlmc_parser`.
    action : callable
        Takes the parsed options, and returns an exit status or None.
    arguments : sequence of str, optional
        The words to parse. The default is the program's own.

    Returns
    -------
    int
        The status for `sys.exit`: 0 on success, 1 after an error, 2 for a wrong option.

    Examples
    --------
    >>> from spdesampler import cli
    >>> parser = cli.ArgumentParser()
    >>> _ = parser.add_argument("--seed", type=int)
    >>> cli.run(parser, lambda options: print(options.seed), ["--seed", "7"])
    7
    0
    """
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A finished run must not fail on a terminal that has no Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        options = parser.parse_args(arguments)
    except InputError as error:
        if not rank():
            return _fail(error, 2)
        # On this rank's exit, the launcher could kill rank 0 before it has said why.
        time.sleep(3)
        return 2
    options.command_line = f"{parser.prog} {shlex.join(arguments)}".strip()
    ranks = 1
    try:
        if getattr(options, "collective", True):
            ranks = world().size
        with _plain_warnings():
            return action(options) or 0
    except BrokenPipeError:
        # Python would otherwise complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        failure, status = Error("Standard output was closed."), 141
    except KeyboardInterrupt:
        failure, status = Error("Interrupted."), 130
    except MemoryError:
        failure, status = Error("Out of memory. Use fewer cells or levels, or more nodes."), 1
    except Error as error:
        failure, status = error, 1
    except OSError as error:
        failure, status = Error(str(error)), 1
    if ranks > 1:
        # The hook that `world` installed reports it once, and ends the ranks that still wait.
        raise failure
    return status if status == 141 else _fail(failure, status)


def _fail(error: Exception, status: int) -> int:
    print(f"spdesampler: error: {error}", file=sys.stderr, flush=True)
    return status


@contextmanager
def _plain_warnings() -> Iterator[None]:
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            caution(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def caution(text: str) -> None:
    if rank() == 0:
        print("spdesampler: warning:", *text.split(), file=sys.stderr, flush=True)


def say(options: Namespace, text: str) -> None:
    """Print for people: on standard output, unless that is kept for JSON."""
    if rank() == 0:
        print(text, file=sys.stderr if options.json else sys.stdout, flush=True)


def answer(options: Namespace, record: Mapping[str, object], text: str) -> None:
    """Print the command's result, in the form that was asked for."""
    if rank() == 0:
        print(json.dumps(record, allow_nan=False) if options.json else text, flush=True)
