"""Parses a command line, runs the command, and turns each error into a one-line message and an exit status."""

import argparse
import importlib
import io
import os
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any

from twinpath.sdk.errors import InputError, TwinpathError, suggestion
from twinpath_common import garbage
from twinpath_common.commands import output, settings
from twinpath_common.commands.parser import Parser

Arguments = argparse.Namespace
LOG_LEVELS = ("debug", "info", "warning", "error")


class Program:
    def __init__(self, name: str, description: str, tasks: Mapping[str, str] | None = None) -> None:
        """`tasks` has the headings of the help, each with the names of its commands."""
        self._parser = Parser(prog=name, description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
        self._tasks, self._summaries = tasks or {}, dict[str, str]()
        self._parser.add_argument("--version", action="store_true", help="print the version")
        self._groups = {"": self._parser.add_subparsers(metavar="COMMAND", help="a command; each has its own --help")}
        self.commands: dict[str, Parser] = {}

    def group(self, name: str, summary: str) -> None:
        parser, self._summaries[name] = self._groups[""].add_parser(name, description=summary), summary
        self._groups[name] = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(self, name: str, summary: str, handler: str, *flag_sets: Callable[[Parser], None]) -> Parser:
        """Add a command. Its handler, `module:function`, is imported only if it runs, so that the rest start fast."""
        group, _, word = name.rpartition(" ")
        listed: dict[str, Any] = {"help": summary} if group else {}
        parser = self._groups[group].add_parser(word, description=f"{summary[0].upper()}{summary[1:]}.", **listed)
        if not group:
            self._summaries[name] = summary
        parser.set_defaults(handler=handler, command=name)
        for add_flags in flag_sets:
            add_flags(parser)
        add = parser.add_argument_group("output and settings").add_argument
        add("--json", action="store_true", help="print only JSON, one object a line")
        add("--config", metavar="FILE", help="a TOML file of settings, which flags and TWINPATH_* variables override")
        add("--log-format", choices=("text", "json"), default="text", help="the format of the log (default: text)")
        add("--log-level", choices=LOG_LEVELS, default="info", help="the least severe level to log (default: info)")
        self.commands[name] = parser
        return parser

    def _list_commands(self) -> str:
        tasks = {heading: names.split() for heading, names in self._tasks.items()}
        tasks["commands"] = [name for name in self._summaries if not any(name in each for each in tasks.values())]

        def line(name: str) -> str:
            return textwrap.fill(self._summaries[name], 79, initial_indent=f"  {name:<14}", subsequent_indent=" " * 16)

        return "\n\n".join("\n".join([f"{heading}:", *map(line, names)]) for heading, names in tasks.items() if names)

    def run(self, argv: Sequence[str] | None = None) -> int:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        try:
            status = self._run(sys.argv[1:] if argv is None else list(argv))
            sys.stdout.flush()
        except TwinpathError as error:
            output.print_error(self._parser.prog, str(error))
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:  # As under `| head`. Python would raise it again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except OSError as error:
            output.print_error(self._parser.prog, f"{error.filename or 'input or output'}: {error.strerror or error}")
            return 1
        return status

    def _run(self, argv: list[str]) -> int:
        for word in argv:
            if word != word.encode(errors="replace").decode():
                raise InputError(f"the argument {word!a} is not valid text in this locale")
        self._parser.epilog = self._list_commands()
        known = self._parser.parse_known_args(argv)[0]
        if known.version:
            from importlib.metadata import version

            print(self._parser.prog, version("twinpath"))
            return 0
        if "handler" not in known:
            self._parser.print_help()
            return 2
        arguments = self.parse(argv)
        overridden = settings.fill_in(arguments, argv[len(known.command.split()) :], self.commands)
        output.start_logging(arguments.log_format, arguments.log_level)
        for note in overridden:
            output.log.info("%s", note)
        return handler_of(arguments)(arguments) or 0

    def parse(self, argv: list[str]) -> Arguments:
        """Read a command and its flags, without the settings from variables and files."""
        known, unparsed = self._parser.parse_known_args(argv)
        parser, argv = self.commands[known.command], argv[len(known.command.split()) :]
        if flags := [word.partition("=")[0] for word in unparsed if word.startswith("--") and word != "--"]:
            parser.error(f"unknown flag {flags[0]}{suggestion(flags[0], parser._option_string_actions)}")
        return parser.parse_intermixed_args(argv) if unparsed else parser.parse_args(argv)


def handler_of(arguments: Arguments) -> Any:
    module, _, function = arguments.handler.partition(":")
    return getattr(_load(module), function)


def _load(module: str) -> ModuleType:
    if module not in sys.modules:
        with garbage.loading():
            importlib.import_module(module)
    return sys.modules[module]
