"""The released code, read from git's history."""

import compileall
import contextlib
import functools
import json
import os
import re
import shutil
import subprocess

from tests.support.processes import ROOT, Controller, agents, await_agents, missing
from twinpath import Client
from twinpath_controller import load_topology

RELEASES = re.search(r"^RELEASES := (.+)", (ROOT / "Makefile").read_text(), re.MULTILINE)[1].split()
STORES = ROOT / "tests" / "store"
SOURCE_FOLDERS = ("protos", "common", "controller", "agents")


def _git(*arguments):
    try:
        return subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        missing(f"needs git, and a clone that has the released commits {' and '.join(RELEASES)}")


def released_file(release, path):
    return _git("show", f"{release}:{path}")


def released_surface(release):
    """Return the lines of a release's public_surface.txt, wherever that release kept the file."""
    paths = _git("ls-tree", "-r", "--name-only", release, "tests").decode().splitlines()
    (path,) = (path for path in paths if path.endswith("/public_surface.txt"))
    return released_file(release, path).decode().splitlines()


@functools.cache
def unpack_release(release, parent):
    """Return the environment in which a new process imports the packages of a release, and caches its kernels."""
    (folder := parent / f"release-{release}").mkdir()
    packages = [name for name in _git("ls-tree", "--name-only", release).decode().split() if name in SOURCE_FOLDERS]
    subprocess.run(["tar", "-x", "-C", folder], input=_git("archive", release, *packages), check=True)
    compileall.compile_dir(folder, quiet=1)
    path = os.pathsep.join(str(folder / name) for name in packages)
    return {"PYTHONPATH": path, "TWINPATH_CACHE_DIR": str(folder / "kernels"), "NUMBA_BOUNDSCHECK": "0"}


def reported_connections(fixture):
    """What a release reported from a store. A state's reason is not stored, so it is given in today's words."""
    text = (fixture / "connections.json").read_text()
    text = text.replace("no disjoint lightpath stands by", "no backup is available")
    return json.loads(text.replace("its lightpaths failed", "its lightpath failed"))


def without_new_keys(found, old):
    """Today's JSON, less the keys that have been added since `old` was written."""
    if isinstance(found, dict) and isinstance(old, dict):
        return {key: without_new_keys(found[key], old[key]) for key in old}
    if isinstance(found, list) and isinstance(old, list):
        return [without_new_keys(*pair) for pair in zip(found, old, strict=True)]
    return found


@contextlib.contextmanager
def opened_fixture(name, folder, broker, request):
    """Start a controller on a stored fixture, check that it has the same connections, and yield a client."""
    fixture, flags = STORES / name, ["--ack-timeout=30"]
    shutil.copytree(fixture, folder / "state")
    if (dump := fixture / "store.sql").exists():
        (postgres := request.getfixturevalue("postgres")).query(dump.read_text(encoding="utf-8"))
        flags += postgres.flags()
    expected, topology = reported_connections(fixture), load_topology(fixture / "topology.json")
    with (
        agents(folder, topology.node_index, broker.url),
        Controller(folder, topology, broker.url, *flags) as controller,
        Client(controller.address) as client,
    ):
        await_agents(client)
        assert not client.audit().faults
        assert without_new_keys([each.to_dict() for each in client.connections()], expected) == expected
        yield client
