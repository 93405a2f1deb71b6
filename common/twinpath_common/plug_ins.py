"""Loads a user's own code: an algorithm, or a device driver."""

import importlib
import importlib.util
import sys
import traceback
from pathlib import Path
from typing import Any

from twinpath.sdk.errors import InputError


def load(name: str, purpose: str, kind: str) -> Any:
    """Load `module:name`, where the module is importable, is in the working folder, or is a path ending in .py."""
    source, _, attribute = name.rpartition(":")
    if not source:
        raise InputError(f"name the {purpose} as module:{kind} or file.py:{kind}, not {name!r}")
    try:
        if source.endswith(".py") and (spec := importlib.util.spec_from_file_location("twinpath_plug_in", source)):
            sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
            assert spec.loader
            spec.loader.exec_module(module)
        else:
            if str(Path.cwd()) not in sys.path:
                sys.path.append(str(Path.cwd()))
            importlib.invalidate_caches()
            module = importlib.import_module(source)
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load the {purpose} {name}: {describe(error)}") from None
    found = getattr(module, attribute, None)
    if not callable(found):
        raise InputError(f"cannot load the {purpose} {name}: {source} has no {kind} {attribute!r}")
    return found


def describe(error: BaseException) -> str:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__)[1:] if "importlib" not in frame.filename]
    place = f" at {Path(frames[0].filename).name}, line {frames[0].lineno}" if frames else ""
    return f"{type(error).__name__}{place}: {error}"
