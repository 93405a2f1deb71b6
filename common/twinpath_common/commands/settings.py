"""Fills in the flags that were not given, from TWINPATH_* variables and then from a TOML file."""

import argparse
import os
from collections.abc import Mapping
from typing import Any

from twinpath.sdk.errors import InputError, suggestion

NOT_SETTINGS: tuple[str, ...] = ("help", "config", "id", "request_id", "dry_run", "node", "risk", "after", "scenario")
NOT_SETTINGS += ("all", "check", "label", "working", "backup", "wavelength")
"""These flags apply to a single run, so they are never read from the environment or a file."""
NOT_SETTINGS_PREFIXES = ("only_", "new_")
"""Nor are filters and changes: a default protection for new connections must not hide or alter the present ones."""
NOT_SETTINGS_OF = {"simulate": ("out",), "lab": ("out",)}
"""An `out` in the settings is meant for a study."""
CONFLICTS = {"load": "--pairs", "matrix": "--pairs", "mttf": "--cuts-per-1000-km", "cuts_per_1000_km": "--mttf"}
"""Each of these settings is ignored if the flag that conflicts with it is given."""
SECRETS = ("token", "operator_token", "reader_token", "broker_password", "plant_token", "store_password")
BOOLEANS = {"1": True, "true": True, "yes": True, "on": True, "0": False, "false": False, "no": False, "off": False}


def _flags(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    named = ((action.dest, action) for action in parser._actions if action.option_strings)
    return {
        name: action
        for name, action in named
        if name not in NOT_SETTINGS and not name.startswith(NOT_SETTINGS_PREFIXES)
    }


def fill_in(arguments: argparse.Namespace, argv: list[str], commands: Mapping[str, argparse.ArgumentParser]) -> None:
    path = arguments.config or os.environ.get("TWINPATH_CONFIG")
    from_file = _read_file(path, arguments.command, commands) if path else {}
    given = {word.partition("=")[0] for word in argv}
    for name, action in _flags(commands[arguments.command]).items():
        variable = f"TWINPATH_{name.upper()}"
        if given & {*action.option_strings, CONFLICTS.get(name)} or name in NOT_SETTINGS_OF.get(arguments.command, ()):
            continue
        if os.environ.get(variable):
            setattr(arguments, action.dest, _convert(action, os.environ[variable], variable))
        elif name in from_file:
            setattr(arguments, action.dest, _convert(action, from_file[name], f"{path}: {name.replace('_', '-')}"))


def _convert(action: argparse.Action, value: Any, origin: str) -> Any:
    if action.nargs == 0:
        if str(value).lower() not in BOOLEANS:
            raise InputError(f"{origin} is true or false, not {value!r}")
        return BOOLEANS[str(value).lower()]
    if isinstance(action, argparse._AppendAction):
        return [_convert_one(action, each, origin) for each in (value if isinstance(value, list) else [value])]
    return _convert_one(action, ",".join(map(str, value)) if isinstance(value, list) else value, origin)


def _convert_one(action: argparse.Action, value: Any, origin: str) -> Any:
    if isinstance(value, bool | dict):
        raise InputError(f"{origin} needs a value such as a number or a word, not {value!r}")
    try:
        converted: Any = action.type(str(value)) if callable(action.type) else str(value)
    except argparse.ArgumentTypeError as error:
        raise InputError(f"{origin}: {error}") from None
    if action.choices and (converted := converted.lower()) not in action.choices:
        raise InputError(f"{origin} is one of {', '.join(action.choices)}, not {value!r}")
    return converted


def _read_file(path: str, command: str, commands: Mapping[str, argparse.ArgumentParser]) -> dict[str, Any]:
    """Top-level keys apply to every command with such a flag; a table named for a command applies only to it."""
    import tomllib

    from twinpath_common.commands.output import warn
    from twinpath_common.files.text import blame, read_text

    flags: dict[str, set[str]] = {}
    for name, parser in commands.items():
        flags.setdefault(name.split()[0], set()).update(_flags(parser))
    with blame(path):
        try:
            document = _normal_keys(
                tomllib.loads(read_text(path, None, lambda text: warn(f"{path}: {text}"), empty_ok=True))
            )
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"it is not valid TOML: {error}") from None
        except (RecursionError, ValueError):
            raise InputError("it is nested too deeply, or has a number that is too long") from None
        tables = {name: _normal_keys(value) for name, value in document.items() if isinstance(value, dict)}
        top = {name: value for name, value in document.items() if name not in tables}
        _check_keys(top, set().union(*flags.values()), "")
        for name, table in tables.items():
            if name not in flags:
                raise InputError(
                    f"unknown table [{name}]{suggestion(name, flags) or '; a table is named for a command'}"
                )
            _check_keys(table, flags[name], f" in [{name}]")
            for key in table.keys() & NOT_SETTINGS_OF.get(command, ()) if name == command else ():
                warn(f"{path}: {key} in [{name}] is ignored, since it applies to a single run; give --{key}")
    return top | tables.get(command.split()[0], {})


def _normal_keys(table: dict[str, Any]) -> dict[str, Any]:
    plain = {key.lower().replace("-", "_"): value for key, value in table.items()}
    if len(plain) < len(table):
        raise InputError("a key is given twice, in different spellings")
    return plain


def _check_keys(table: dict[str, Any], known: set[str], where: str) -> None:
    for key in table:
        shown = key.replace("_", "-")
        if key in SECRETS:
            raise InputError(f"a secret does not belong in the settings; name a file that holds it, with {shown}-file")
        if key not in known:
            raise InputError(
                f"unknown key {shown!r}{where}{suggestion(key, (name.replace('_', '-') for name in sorted(known)))}"
            )
