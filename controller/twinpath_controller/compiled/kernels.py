"""Compiles kernels, and caches their machine code on disk.

Each kernel has a folder of its own in the cache. If that folder cannot be written, the kernel is compiled without the
cache, and the process warns once. Kernels that were cached before the disk filled up are still loaded.
"""

import contextlib
import functools
import hashlib
import logging
import os
import pickle
import shutil
import sys
import tempfile
import threading
import typing
from collections.abc import Callable, Iterable
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import llvmlite.binding
import numba
from numba.core import event
from numba.extending import register_jitable

from twinpath.sdk.errors import InputError
from twinpath_common.garbage import collecting_seldom
from twinpath_controller.compiled.fields import KernelCompiler
from twinpath_controller.compiled.lowering import from_addresses, numba_type

F = TypeVar("F", bound=Callable[..., Any])
log = logging.getLogger(__name__)

PACKAGE = Path(__file__).parent.parent
KERNEL_BYTES = 2**20
"""More than the largest kernel takes in the cache."""
_config_lock = threading.Lock()
_loaded: dict["Entry", Any] = {}
_cache_failed = threading.Event()
# `_compile` binds these two in a copy of an entry point. A closure would give numba's cache a new key in each process.
_kernel: Any = None
_restore: Any = None


class Entry(NamedTuple):
    """A kernel, and how it is called. Each entry is compiled and cached by itself."""

    function: Callable[..., Any]
    by_address: bool

    @property
    def name(self) -> str:
        return self.function.__name__ + (_c_entry if self.by_address else _python_entry).__name__


def kernel(function: F) -> F:
    """Let other kernels call `function`. Python calls it through `compiled`."""
    # This error model does not check for division by zero.
    register_jitable(error_model="numpy", pipeline_class=KernelCompiler)(function)
    return function


def inlined(function: F) -> F:
    """Make `function` part of the one kernel that calls it, which spares numba from optimising its callees again."""
    return typing.cast(F, numba.njit(inline="always")(function))


def compiled(function: F) -> F:
    """Return a kernel as a function that Python can call, typed by its annotations. It runs without the GIL."""
    return typing.cast(F, _python_function(function))


def address_of(function: Callable[[Any], int]) -> int:
    """Return the address, for `call`, of a kernel that takes one struct and never returns a negative number."""
    return int(load(Entry(function, by_address=True)).address)


def load(entry: Entry) -> Any:
    """Return numba's object for an entry, from this process, the cache or the compiler."""
    if entry not in _loaded:
        with _config_lock:
            _loaded[entry] = _loaded.get(entry) or _compile(entry)
    return _loaded[entry]


def is_missing(entry: Entry) -> bool:
    """Whether `load` would have to compile it."""
    try:
        return entry not in _loaded and not _machine_code(_cache_folder() / entry.name)
    except OSError:
        return True


def can_cache(entry: Entry) -> bool:
    try:
        _check_room(_cache_folder() / entry.name)
    except OSError:
        return False
    return not numba.config.DISABLE_JIT


@functools.cache
def _python_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Structs are passed by address, since numba takes longer to find an object's type than most kernels run."""
    entry = load(Entry(function, by_address=False))
    return lambda *args: entry(tuple([getattr(each, "address", each) for each in args]))


def _python_entry(values: tuple[Any, ...]) -> Any:
    return _kernel(*_restore(values))


def _c_entry(values: int) -> Any:
    """Add 1 to the result, because a C callback returns 0 when it raises."""
    return _kernel(*_restore((values,))) + 1


def _compile(wanted: Entry) -> Any:
    if numba.config.DISABLE_JIT:
        raise InputError("the routing kernels must be compiled, so Twinpath cannot run with NUMBA_DISABLE_JIT set")
    function, template = wanted.function, _c_entry if wanted.by_address else _python_entry
    *parameters, result = map(numba_type, typing.get_type_hints(function).values())
    values, restore = from_addresses(parameters)
    code = template.__code__.replace(co_filename=function.__code__.co_filename)
    entry = FunctionType(code, {"__name__": __name__, "_kernel": function, "_restore": restore})
    # The digest is in the name too, because numba falls back on a folder of its own if it cannot write in ours.
    entry.__qualname__ = f"{wanted.name}_{_source_digest()}"

    def build(cache: bool) -> Any:
        if wanted.by_address:
            return numba.cfunc("int64(int64)", cache=cache)(entry)
        return numba.njit(result(values), cache=cache, nogil=True)(entry)

    with event.install_listener("numba:compile", _OnCompile(wanted)), collecting_seldom():
        previous = numba.config.CACHE_DIR, numba.config.LOOP_VECTORIZE
        numba.config.LOOP_VECTORIZE = False
        try:
            return _build_with_cache(build, _cache_folder() / wanted.name)
        except OSError as error:
            _warn_of_no_cache(error)
            return build(cache=False)
        finally:
            numba.config.CACHE_DIR, numba.config.LOOP_VECTORIZE = previous


def _build_with_cache(build: Callable[[bool], Any], folder: Path) -> Any:
    """Load a kernel from its folder, or compile it and save it there. Raises `OSError` if the folder is of no use."""
    numba.config.CACHE_DIR = str(folder)
    _check_room(folder)
    try:
        try:
            return build(True)
        except (EOFError, pickle.UnpicklingError):  # numba does not sync its files, so a power cut can truncate one.
            with contextlib.suppress(FileNotFoundError):
                shutil.rmtree(folder)
            _check_room(folder)
            return build(True)
    except OSError:
        shutil.rmtree(folder, ignore_errors=True)  # numba may have saved an index without its machine code.
        raise
    except RuntimeError as error:
        if str(error).startswith("cannot cache"):  # numba could write neither here nor in a folder of its own.
            raise OSError(f"{folder} cannot be written") from error
        raise


def _machine_code(folder: Path) -> Path | None:
    return next(folder.glob("*/*.nbc"), None)


def _check_room(folder: Path) -> None:
    """Raise `OSError` if the kernel could not be saved. numba would find out after compiling, and discard its work.

    A kernel that is cached already needs no room, but numba reads only from a folder in which it can make a file.
    """
    if cached := _machine_code(folder):
        tempfile.TemporaryFile(dir=cached.parent).close()
        return
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as trial:  # numba makes a subfolder with an index and a data file.
        Path(trial, "index").write_bytes(b"\0")
        Path(trial, "data").write_bytes(os.urandom(KERNEL_BYTES))  # A file system might compress zeros to nothing.


def _warn_of_no_cache(error: OSError) -> None:
    if not _cache_failed.is_set():
        _cache_failed.set()
        log.warning(
            "cannot cache the routing kernels (%s), so they are compiled at each start; "
            "set TWINPATH_CACHE_DIR to a writable folder with free space",
            error.strerror or error,
        )


class Progress:
    """Logs a line as each kernel begins to compile, with its count among all that are known to need it."""

    def __init__(self) -> None:
        self._expected: set[Entry] = set()
        self._begun: set[Entry] = set()
        self._lock = threading.Lock()

    def expect(self, entries: Iterable[Entry]) -> None:
        with self._lock:
            self._expected.update(entries)

    def begin(self, entry: Entry) -> None:
        with self._lock:
            if not self._begun:
                cached = "" if _cache_failed.is_set() else f"; they are cached in {_cache_folder()}"
                log.info("compiling the routing kernels, which can take half a minute%s", cached)
            if entry not in self._begun:
                self._begun.add(entry)
                total = len(self._begun | self._expected)
                log.info("compiling kernel %d of %d: %s", len(self._begun), total, entry.function.__name__)


progress = Progress()


class _OnCompile(event.Listener):  # type: ignore[misc]
    """numba starts to compile only if the kernel is not in the cache."""

    def __init__(self, entry: Entry) -> None:
        self._entry = entry

    def on_start(self, _: Any) -> None:
        _limit_unrolling()
        progress.begin(self._entry)

    def on_end(self, _: Any) -> None:
        pass


@functools.cache
def _limit_unrolling() -> None:
    # Most loops run over a route or a node's links. Unrolling loops that short slows both compiling and routing.
    for option in ("--unroll-runtime=false", "--unroll-allow-partial=false"):
        llvmlite.binding.set_option("twinpath", option)


def _cache_folder() -> Path:
    """Return the folder that is named for the kernels' source. Raises `OSError` if there is no place for one."""
    try:
        root = os.environ.get("TWINPATH_CACHE_DIR")
        root = root or f"{os.environ.get('XDG_CACHE_HOME') or Path.home() / '.cache'}/twinpath"
    except RuntimeError:
        raise OSError("this user has no home folder") from None
    return Path(root, _source_digest())


@functools.cache
def _source_digest() -> str:
    """numba's own cache notices a change to a kernel's file, but not to the file of a kernel that it calls.

    numba does not share machine code between installations, so each of those gets a digest of its own.
    """
    digest = hashlib.sha256(os.fsencode(f"{PACKAGE} {sys.version} {numba.__version__} {numba.config.BOUNDSCHECK}"))
    for path in sorted(PACKAGE.glob("*/*.py")):
        source = path.read_bytes()
        if path.parent.name == "compiled" or b"twinpath_controller.compiled import" in source:
            digest.update(source)
    return digest.hexdigest()[:16]
