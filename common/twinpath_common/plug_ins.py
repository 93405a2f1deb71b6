"""Loads a user's own code: an algorithm, or a device driver.

A plug-in, and the modules that it imports, may be in the working folder. That folder is never put on `sys.path`, where
any file in it could be taken for a module that Twinpath or a library imports. Instead a finder searches the folder
after every other place, and only for an import that is made while a plug-in's code is running.
"""

import contextlib
import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from twinpath.sdk.errors import InputError

FILE_MODULE = "twinpath_plug_in"
CALLERS = {"asyncio", "importlib", "twinpath_agents", "twinpath_common", "twinpath_controller"}
"""The name of the module that a plug-in's file is loaded as."""


class _WorkingFolderFinder:
    def __init__(self) -> None:
        self.folder = ""
        self.plug_in_packages = {FILE_MODULE}
        """The top-level modules and packages that are plug-ins, or that plug-ins have imported from the folder."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if path is not None:  # A submodule is found through its package.
            return None
        stack = traceback.walk_stack(inspect.currentframe())
        callers = (str(frame.f_globals.get("__name__")).partition(".")[0] for frame, _ in stack)
        if self.plug_in_packages.isdisjoint((name, *callers)):
            return None
        if spec := PathFinder.find_spec(name, [self.folder]):
            self.plug_in_packages.add(name)
        return spec


_finder = _WorkingFolderFinder()


def load(name: str, purpose: str, kind: str) -> Any:
    """Load `module:name`, where the module is importable, is in the working folder, or is a path ending in .py."""
    source, _, attribute = name.rpartition(":")
    if not source:
        raise InputError(f"name the {purpose} as module:{kind} or file.py:{kind}, not {name!r}")
    if _finder not in sys.meta_path:
        sys.meta_path.append(_finder)
    try:
        with contextlib.suppress(FileNotFoundError):  # A plug-in that is elsewhere needs no working folder.
            _finder.folder = str(Path.cwd())
        importlib.invalidate_caches()
        module = _run_file(source) if source.endswith(".py") else _import(source, attribute)
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load the {purpose} {name}: {describe(error)}") from None
    found = getattr(module, attribute, None)
    if not callable(found):
        raise InputError(f"cannot load the {purpose} {name}: {source} has no {kind} {attribute!r}")
    return found


def _import(source: str, attribute: str) -> ModuleType:
    _finder.plug_in_packages.add(source.partition(".")[0])
    module = importlib.import_module(source)
    # The user's file may have the name of an installed module, as test.py has.
    own = Path(f"{source}.py").absolute()
    is_hidden = not hasattr(module, attribute) and own.is_file() and str(own) != getattr(module, "__file__", None)
    return _run_file(str(own)) if is_hidden else module


def _run_file(path: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(FILE_MODULE, path)
    assert spec and spec.loader
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def describe(error: BaseException) -> str:
    """Name an error, and the first line of the user's code that led to it."""
    for frame, line in list(traceback.walk_tb(error.__traceback__))[1:]:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in CALLERS:
            return f"{type(error).__name__} at {Path(frame.f_code.co_filename).name}, line {line}: {error}"
    return f"{type(error).__name__}: {error}"
