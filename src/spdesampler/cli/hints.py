"""“Did you mean …?” for a mistyped option, command or choice."""

from __future__ import annotations

import argparse
import difflib
import re
import sys
from collections.abc import Iterable, Sequence
from typing import NoReturn

_DASHES = "-–—"
"""Word processors turn two hyphens into one of the long dashes."""
_OPTION = re.compile(rf"[{_DASHES}]+(?!inf$)[A-Za-z][\w-]*(?==|$)")
_ALIKE = 0.7
"""The least similarity, as difflib measures it. Two swapped letters among four leave 0.75."""


class ArgumentParser(argparse.ArgumentParser):
    """argparse's parser, whose errors suggest what a mistyped word was meant to be.

    It takes the arguments of `argparse.ArgumentParser`. A mistyped option is named even where
    argparse would only say that the right one is missing.

    Examples
    --------
    >>> parser = ArgumentParser(prog="demo")
    >>> _ = parser.add_argument("--samples", type=int, required=True)
    >>> parser.explain(["--sampels", "9"], "--samples is required")
    'Unknown option --sampels. Did you mean --samples?'
    """

    _arguments: Sequence[str] = ()

    def parse_known_args(  # type: ignore[override]
        self, args: Sequence[str] | None = None, namespace: argparse.Namespace | None = None
    ) -> tuple[argparse.Namespace, list[str]]:
        self._arguments = list(sys.argv[1:] if args is None else args)
        return super().parse_known_args(self._arguments, namespace)  # type: ignore[return-value]

    def error(self, message: str) -> NoReturn:
        self.refuse(self.explain(self._arguments, message))

    def refuse(self, message: str) -> NoReturn:
        """Print the usage and `message`, and exit."""
        super().error(message)

    def explain(self, arguments: Sequence[str], message: str) -> str:
        """The mistyped options among `arguments`, or argparse's `message` if there are none."""
        hints, commands = [], self._commands()
        for place, word in enumerate(arguments):
            if word == "--":
                break
            if (option := _OPTION.match(word)) and not self._knows(option[0]):
                known = (name for name in self._option_string_actions if name.startswith("--"))
                hints.append(f"Unknown option {option[0]}.{_question(option[0], known)}")
            elif commands and not option:
                if word in commands and not hints:
                    return commands[word].explain(arguments[place + 1 :], message)
                break
        return " ".join(dict.fromkeys(hints)) or message

    def _commands(self) -> dict[str, ArgumentParser]:
        groups = (action.choices for action in self._actions if action.nargs == argparse.PARSER)
        return next((group for group in groups if isinstance(group, dict)), {})

    def _knows(self, option: str) -> bool:
        names = self._option_string_actions
        if option in names or (self.allow_abbrev and any(n.startswith(option) for n in names)):
            return True
        # -n5 is -n with its value, but -nu is --nu with a hyphen missing.
        return option[:2] in names and f"-{option}" not in names

    def _check_value(self, action: argparse.Action, value: object) -> None:
        try:
            super()._check_value(action, value)
        except argparse.ArgumentError as error:
            if question := _question(str(value), map(str, action.choices or ())):
                error.message += f".{question}"
            raise


def _question(word: str, known: Iterable[str]) -> str:
    """A sentence to append that offers the names which are like `word`, or nothing."""
    names = {_plain(name): name for name in known}
    typed = _plain(word)
    close = difflib.get_close_matches(typed, names, 1, _ALIKE)
    close = close or [name for name in names if sorted(name) == sorted(typed)]
    if typed not in names and len(typed) > 2:
        # An abbreviation, or one word of several, may stand for more than one name.
        close = [name for name in names if f"-{typed}" in f"-{name}"][:3] or close
    return f" Did you mean {' or '.join(names[name] for name in close)}?" if close else ""


def _plain(word: str) -> str:
    return word.lstrip(_DASHES).lower().replace("_", "-")
