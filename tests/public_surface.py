"""Describes names and flags as data/released.json does, which lists those that must keep working.

To release more, add their entries to that file. Never change or remove one.
"""

import argparse
import inspect
import pkgutil
from dataclasses import fields, is_dataclass
from typing import Any

from pkgrd.cli import main, md


def describe_name(path: str) -> list[str] | None:
    """The arguments of a function, method or class, as in its signature. None for any other name."""
    owner, _, name = path.rpartition(".")
    found = pkgutil.resolve_name(owner)
    if is_dataclass(found) and name in {field.name for field in fields(found)}:
        return None
    found = getattr(found, name)
    if not callable(found) or (inspect.isclass(found) and issubclass(found, Exception)):
        return None
    signature = inspect.signature(found)
    bare = [argument.replace(annotation=argument.empty) for argument in signature.parameters.values()]
    return [
        ("keyword " if argument.kind == argument.KEYWORD_ONLY else "") + str(argument) for argument in bare
    ]


def describe_command(command: str) -> dict[str, dict[str, Any]]:
    """Each spelling of each flag, and the positional arguments by their place."""
    if command == "pkgrd-md":
        parser = md._build_parser()
    else:
        name = command.removeprefix("pkgrd ")
        actions = main.build_parser(name)._actions
        parser = next(a for a in actions if isinstance(a, argparse._SubParsersAction)).choices[name]
    positional = [action for action in parser._actions if not action.option_strings]
    return {
        flag: {
            "values": action.nargs,
            "default": repr(action.default).replace("PosixPath", "Path"),
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for action in parser._actions
        for flag in action.option_strings or [f"argument {positional.index(action) + 1}"]
    }
