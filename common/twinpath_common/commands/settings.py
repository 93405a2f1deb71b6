"""Fills in the flags that were not given, from TWINPATH_* variables and then from a TOML file.

Each value has a rank, which says where it came from. A command declares which of its flags cannot be used together,
with `Parser.conflict`. If two such flags have values of different ranks, the weaker flag goes back to its default. If
their ranks are equal, both values are kept, and the code that uses them refuses the pair.
"""

import argparse
import enum
import os
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from twinpath.sdk.errors import InputError, suggestion
from twinpath_common.commands.parser import Parser

NOT_SETTINGS: tuple[str, ...] = ("help", "config", "id", "request_id", "dry_run", "node", "risk", "after", "scenario")
NOT_SETTINGS += ("all", "check", "label", "working", "backup", "wavelength")
NOT_SETTINGS += ("source_port", "destination_port", "port", "clear")
"""These flags apply to a single run, so they are never read from the environment or a file."""
NOT_SETTINGS_PREFIXES = ("only_", "new_")
"""Nor are filters and changes: a default protection for new connections must not hide or alter the present ones."""
NOT_SETTINGS_OF = {"simulate": ("out",), "lab": ("out", "duration")}
"""An `out` in the settings is meant for a study, and a `duration` would end every lab."""
SECRETS = ("token", "operator_token", "reader_token", "broker_password", "plant_token", "store_password")
BOOLEANS = {"1": True, "true": True, "yes": True, "on": True, "0": False, "false": False, "no": False, "off": False}


class _Rank(enum.IntEnum):
    TOP_OF_FILE = 1
    TABLE = 2
    VARIABLE = 3
    FLAG = 4


class _Origin(NamedTuple):
    rank: _Rank
    text: str
    """The flag, the variable or the file's key, for messages."""


def _flags(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    named = ((action.dest, action) for action in parser._actions if action.option_strings)
    return {
        name: action
        for name, action in named
        if name not in NOT_SETTINGS and not name.startswith(NOT_SETTINGS_PREFIXES)
    }


def fill_in(arguments: argparse.Namespace, argv: list[str], commands: Mapping[str, Parser]) -> list[str]:
    """Set the flags that were not given. Return a sentence for each setting that a conflict has overridden.

    `arguments.given` then names the flags that are on the command line, or that a setting has changed.
    """
    parser = commands[arguments.command]
    on_command_line = _on_command_line(arguments, argv, parser)
    origins, errors = dict(on_command_line), {}
    for name, value, origin in _settings(arguments, commands):
        if name not in origins:
            origins[name] = origin
            try:
                setattr(arguments, name, _convert(_flags(parser)[name], value, origin.text))
            except InputError as error:  # It is raised only if no conflict overrides this setting.
                setattr(arguments, name, str(value))
                errors[name] = error
    notes = []
    while found := _strongest_conflict(arguments, parser, origins):
        winner, loser = found
        if _is_set(arguments, parser, loser):
            notes.append(f"{origins[loser].text} is ignored, since {origins[winner].text} overrides it")
        setattr(arguments, loser, parser.get_default(loser))
        errors.pop(loser, None)
        # The default is now the winner's choice, so it overrides any setting that only made sense with the old value.
        origins[loser] = origins[winner]
    arguments.given = {name for name in origins if name in on_command_line or _is_set(arguments, parser, name)}
    if errors:
        raise next(iter(errors.values()))
    return notes


def _on_command_line(arguments: argparse.Namespace, argv: list[str], parser: Parser) -> dict[str, _Origin]:
    words = {word.partition("=")[0] for word in argv}
    return {
        action.dest: _Origin(_Rank.FLAG, action.option_strings[0] if action.option_strings else str(action.metavar))
        for action in parser._actions
        if words & set(action.option_strings) or (not action.option_strings and _is_set(arguments, parser, action.dest))
    }


def _settings(arguments: argparse.Namespace, commands: Mapping[str, Parser]) -> Iterator[tuple[str, Any, _Origin]]:
    """Yield every value that a variable or the file has for one of the command's flags, the strongest first."""
    path = arguments.config or os.environ.get("TWINPATH_CONFIG")
    top, table = _read_file(path, arguments.command, commands) if path else ({}, {})
    for name in _flags(commands[arguments.command]):
        if name in NOT_SETTINGS_OF.get(arguments.command, ()):
            continue
        if value := os.environ.get(variable := f"TWINPATH_{name.upper()}"):
            yield name, value, _Origin(_Rank.VARIABLE, variable)
        for rank, values in ((_Rank.TABLE, table), (_Rank.TOP_OF_FILE, top)):
            if name in values:
                yield name, values[name], _Origin(rank, f"{path}: {name.replace('_', '-')}")


def _is_set(arguments: argparse.Namespace, parser: Parser, name: str) -> bool:
    return getattr(arguments, name) not in (parser.get_default(name), "")


def _strongest_conflict(
    arguments: argparse.Namespace, parser: Parser, origins: Mapping[str, _Origin]
) -> tuple[str, str] | None:
    """Return the winner and the loser of the conflict that has the strongest winner, if any conflict has a winner."""
    decided = []
    for names, when in parser.conflicts:
        if all(name in origins for name in names):
            loser, winner = sorted(names, key=lambda name: origins[name].rank)
            applies = when(arguments) if when else all(_is_set(arguments, parser, name) for name in names)
            if applies and origins[winner].rank > origins[loser].rank:
                decided.append((winner, loser))
    return max(decided, key=lambda pair: origins[pair[0]].rank, default=None)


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


def _read_file(path: str, command: str, commands: Mapping[str, Parser]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the top-level keys, which apply to every command with such a flag, and the table for this command."""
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
    return top, tables.get(command.split()[0], {})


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
