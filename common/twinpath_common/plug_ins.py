"""Loads a user's own code: an algorithm, or a device driver.

The modules that a plug-in imports may be beside it, or in the working folder. Those folders are never put on
`sys.path`, where any file in them could be taken for a module that Twinpath or a library imports. Instead a finder
searches them after every other place, and only for an import that is made while a plug-in's code is running.

The finder also keeps track of the user's own modules: the plug-in's package, and whatever it imports that is not an
installed library. They are compiled from their source, with a digest of that source. So they can be forgotten when they
have been edited or a run must start afresh, and a study can tell which code gave a result.
"""

import contextlib
import hashlib
import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Iterable, Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from twinpath.sdk.errors import InputError

FILE_MODULE = "twinpath_plug_in"
"""The name of the module that a plug-in's file is loaded as."""
OURS = {"twinpath", "twinpath_agents", "twinpath_common", "twinpath_controller"}
CALLERS = {"asyncio", "importlib", *OURS}
Code = set[tuple[str, str]]
"""Names of modules, each with the digest of its source."""


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        """Don't use cached bytecode. Python takes it for current if an edit has kept the file's size and second."""
        source = self.get_data(self.path)
        _finder.loaded[self.name] = self.path, (digest := _digest(source))
        for code in _finder.recordings:
            code.add((self.name, digest))
        return self.source_to_code(source, self.path)


class _Finder:
    def __init__(self) -> None:
        self.folders: list[str] = []
        self.packages = {FILE_MODULE}
        """The user's own top-level modules and packages."""
        self.loaded: dict[str, tuple[str, str]] = {}
        """The file and the digest of each of the user's modules."""
        self.recordings: list[Code] = []

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, stack = name.partition(".")[0], traceback.walk_stack(inspect.currentframe())
        callers = (str(frame.f_globals.get("__name__")).partition(".")[0] for frame, _ in stack)
        if package not in self.packages and (path is not None or self.packages.isdisjoint(callers)):
            return None
        others = (each.find_spec(name, path, target) for each in sys.meta_path if each is not self)
        spec = next(filter(None, others), None)
        if spec and package not in self.packages and _is_installed(name, spec):
            return spec
        if spec := spec or (PathFinder.find_spec(name, self.folders) if path is None else None):
            self.packages.add(package)
            if spec.origin and type(spec.loader) is SourceFileLoader:
                spec.loader = _Loader(name, spec.origin)
        return spec

    def forget(self, names: Iterable[str]) -> None:
        for name in list(names):
            self.loaded.pop(name, None)
            package, _, child = name.rpartition(".")
            if (module := sys.modules.pop(name, None)) and getattr(sys.modules.get(package), child, None) is module:
                delattr(sys.modules[package], child)


_finder = _Finder()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def file_digest(path: str) -> str:
    """Return the digest of a file, or "" if there is none."""
    try:
        return _digest(Path(path).read_bytes()) if Path(path).is_file() else ""
    except (OSError, ValueError):
        return ""


def option_digest(path: str) -> str:
    """Return the digest of the file that an option names, or of the names, sizes and times of the files in a folder."""
    with contextlib.suppress(OSError, ValueError):
        if path and Path(path).is_dir():
            files = (each for each in Path(path).rglob("*") if each.is_file() and "__pycache__" not in each.parts)
            listing = sorted((str(each), each.stat().st_size, each.stat().st_mtime_ns) for each in files)
            return _digest(repr(listing).encode())
    return file_digest(path)


def _is_installed(name: str, spec: ModuleSpec) -> bool:
    places = [spec.origin] if spec.origin else spec.submodule_search_locations or []
    folders = {part for place in places for part in Path(place).parts}
    return name in OURS or name in sys.stdlib_module_names or bool(folders & {"site-packages", "dist-packages"})


def load(name: str, purpose: str, kind: str) -> Any:
    """Load `module:name`, where the module is importable, is in the working folder, or is a path ending in .py."""
    source, _, attribute = name.rpartition(":")
    if not source:
        raise InputError(f"name the {purpose} as module:{kind} or file.py:{kind}, not {name!r}")
    try:
        _prepare(source)
        module = _run_file(source) if source.endswith(".py") else _import(source, attribute)
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load the {purpose} {name}: {describe(error)}") from None
    found = getattr(module, attribute, None)
    if not callable(found) and not hasattr(found, "route"):
        raise InputError(f"cannot load the {purpose} {name}: {source} has no {kind} {attribute!r}")
    return found


def _prepare(source: str) -> None:
    """Set the folders to search. Forget the modules of the last plug-in, if they are from elsewhere or were edited."""
    if _finder not in sys.meta_path:
        sys.meta_path.insert(0, _finder)
    folders = []
    with contextlib.suppress(FileNotFoundError):  # A plug-in that is elsewhere needs no working folder.
        own = Path(source if source.endswith(".py") else source.replace(".", "/"))
        folders.append(str(own.absolute().parent))
        folders.insert(len(folders) if source.endswith(".py") else 0, str(Path.cwd()))
    is_edited = any(file_digest(path) != digest for path, digest in _finder.loaded.values())
    if is_edited or set(folders) != set(_finder.folders):
        _finder.forget(_finder.loaded)
    _finder.folders = folders
    importlib.invalidate_caches()


def _import(source: str, attribute: str) -> ModuleType:
    package = source.partition(".")[0]
    _finder.packages.add(package)
    module = importlib.import_module(source)
    # The user's file may have the name of an installed module, as test.py has.
    own = Path(f"{source}.py").absolute()
    is_hidden = not hasattr(module, attribute) and own.is_file() and str(own) != getattr(module, "__file__", None)
    return _run_file(str(own)) if is_hidden else module


def _run_file(path: str) -> ModuleType:
    spec = importlib.util.spec_from_loader(FILE_MODULE, loader := _Loader(FILE_MODULE, str(Path(path).absolute())))
    assert spec
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    loader.exec_module(module)
    return module


@contextlib.contextmanager
def afresh() -> Iterator[Code]:
    """Yield the user's code that is loaded in a block, and forget it at the end, with any state that it has kept."""
    code: Code = set()
    _finder.recordings.append(code)
    try:
        yield code
    finally:
        _finder.recordings.pop()
        _finder.forget(name for name, _ in code)


def forget_imported(name: str) -> None:
    """Forget a plug-in and the modules beside it, whoever has imported them. Dask imports the files it is sent."""
    _finder.forget(_finder.loaded)
    source = name.rpartition(":")[0]
    spec = getattr(sys.modules.get(source), "__spec__", None)
    if spec and spec.origin and not _is_installed(source, spec):
        folder = Path(spec.origin).parent
        files = {
            each: getattr(module, "__file__", None) for each, module in list(sys.modules.items()) if each[0] != "_"
        }
        _finder.forget(each for each, file in files.items() if file and Path(file).parent == folder)


def present_digests(name: str, modules: Iterable[str]) -> dict[str, str]:
    """Return the digests that an algorithm's modules have now. Those that cannot be imported here are left out."""
    forget_imported(name)
    with afresh() as code:
        load(name, "algorithm", "function or class")
        for module in modules:  # Some are imported only when the algorithm runs.
            _finder.packages.add(module.partition(".")[0])
            with contextlib.suppress(Exception, SystemExit):
                importlib.import_module(module)
    return dict(code)


def describe(error: BaseException) -> str:
    """Name an error, and the first line of the user's code that led to it."""
    for frame, line in list(traceback.walk_tb(error.__traceback__))[1:]:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in CALLERS:
            return f"{type(error).__name__} at {Path(frame.f_code.co_filename).name}, line {line}: {error}"
    return f"{type(error).__name__}: {error}"
