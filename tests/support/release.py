"""The released code, read from git's history."""

import os
import re
import subprocess

from tests.support.processes import ROOT, missing

RELEASE = re.search(r"^RELEASE := (\w+)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1]
SOURCE_FOLDERS = ("protos", "common", "controller", "agents")


def _git(*arguments):
    try:
        return subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        missing(f"needs git, and a clone that has the released commit {RELEASE}")


def released_file(path):
    return _git("show", f"{RELEASE}:{path}").decode()


def unpack_release(folder):
    """Return the environment in which a new process imports the released packages."""
    packages = [name for name in _git("ls-tree", "--name-only", RELEASE).decode().split() if name in SOURCE_FOLDERS]
    subprocess.run(["tar", "-x", "-C", folder], input=_git("archive", RELEASE, *packages), check=True)
    return {"PYTHONPATH": os.pathsep.join(str(folder / name) for name in packages)}


def without_new_keys(found, old):
    """Today's JSON, less the keys that have been added since `old` was written."""
    if isinstance(found, dict) and isinstance(old, dict):
        return {key: without_new_keys(found[key], old[key]) for key in old}
    if isinstance(found, list) and isinstance(old, list):
        return [without_new_keys(*pair) for pair in zip(found, old, strict=True)]
    return found
