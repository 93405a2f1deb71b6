import os
import subprocess
import sys

import pytest

PROGRAM = """
import logging
logging.basicConfig(level=logging.INFO)
from tests.support.networks import ring
from twinpath_controller.compiled import compiled
from twinpath_controller.network.graph import build_graph, far_end
print(compiled(far_end)(build_graph(ring()), 0, 0))
try:
    compiled(far_end)(build_graph(ring()), 4, 0)
except IndexError:
    print("checked")
"""
WITHOUT_A_HOME = """
import os, pwd
os.environ.pop("HOME", None)
os.environ.pop("XDG_CACHE_HOME", None)
pwd.getpwuid = lambda uid: {}[uid]
"""
TWO_KERNELS = """
import ctypes, logging, os, resource, shutil
from pathlib import Path
from numba.core import event
from twinpath_controller.compiled import address_of, compiled
from tests.compiled.small_kernels import double, triple
logging.basicConfig(level=logging.INFO)
cache = Path(os.environ["TWINPATH_CACHE_DIR"])

def limit_files_to(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

def put_a_file_in_place_of_the_cache():
    if cache.is_dir():
        shutil.rmtree(cache)
    cache.touch()

class WhileCompiling(event.Listener):
    def on_start(self, _):
        {during}
    def on_end(self, _):
        pass

{before}
with event.install_recorder("numba:run_pass") as passes, event.install_listener("numba:run_pass", WhileCompiling()):
    print({first}, {second})
started = [each.data for _, each in passes.buffer if each.is_start]
print(sum("_entry" in data["qualname"] and data["name"].startswith("translate_bytecode") for data in started))
"""
FROM_PYTHON = "compiled(double)(21) == 42"
# A C entry point adds 1 to its kernel's result.
BY_ADDRESS = "ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(address_of(triple))(3) == 10"


@pytest.fixture
def python(pytestconfig):
    def run(*arguments, **settings):
        environment = os.environ | {"NUMBA_BOUNDSCHECK": "1"} | settings
        return subprocess.run(
            [sys.executable, *arguments], env=environment, cwd=pytestconfig.rootpath, capture_output=True, text=True
        )

    return run


def test_a_kernel_is_compiled_once_and_again_if_its_file_is_cut_short(python, tmp_path):
    def compiles():
        done = python("-c", PROGRAM, TWINPATH_CACHE_DIR=str(tmp_path))
        assert done.stdout.split() == ["1", "checked"], done.stderr
        return "compiling kernel 1 of 1: far_end" in done.stderr

    assert compiles() and not compiles()
    for pattern, kept in (("*.nbc", 100), ("*.nbi", 0)):
        for path in tmp_path.rglob(pattern):
            os.truncate(path, kept)
        assert compiles() and not compiles()


def test_with_no_home_directory_kernels_are_cached_in_the_folder_that_is_set(python, tmp_path):
    done = python("-c", WITHOUT_A_HOME + PROGRAM, TWINPATH_CACHE_DIR=str(tmp_path))
    assert done.stdout.split() == ["1", "checked"], done.stderr
    assert list(tmp_path.rglob("*.nbc"))


def test_with_no_home_directory_and_no_folder_set_kernels_run_uncached(python):
    done = python("-c", WITHOUT_A_HOME + PROGRAM, TWINPATH_CACHE_DIR="")
    assert done.stdout.split() == ["1", "checked"], done.stderr
    assert "set TWINPATH_CACHE_DIR" in done.stderr


def test_running_with_the_compiler_disabled_is_refused_in_one_line(python):
    done = python("-m", "twinpath_controller", "route", "nsfnet16", "Seattle", "Ithaca", NUMBA_DISABLE_JIT="1")
    (line,) = done.stderr.splitlines()
    assert done.returncode and "cannot run with NUMBA_DISABLE_JIT set" in line


@pytest.fixture
def two_kernels(python, tmp_path):
    def run(before="", during="pass", first=FROM_PYTHON, second=BY_ADDRESS):
        """Return how many times a kernel was compiled, and how many warnings were logged."""
        program = TWO_KERNELS.format(before=before, during=during, first=first, second=second)
        done = python("-c", program, TWINPATH_CACHE_DIR=str(tmp_path / "cache"))
        assert done.stdout.split()[:2] == ["True", "True"], done.stderr
        return int(done.stdout.split()[2]), done.stderr.count("WARNING")

    return run


@pytest.mark.parametrize("fault", ["limit_files_to(0)", "limit_files_to(4000)", "put_a_file_in_place_of_the_cache()"])
def test_a_cache_that_cannot_be_written_costs_one_warning_and_no_second_compile(two_kernels, tmp_path, fault):
    assert two_kernels(before=fault) == (2, 1)
    assert not list(tmp_path.rglob("*.nb*"))


@pytest.mark.parametrize(
    ("fault", "order"),
    [
        pytest.param("limit_files_to(0)", (FROM_PYTHON, BY_ADDRESS), id="no room for the index"),
        pytest.param("limit_files_to(4000)", (FROM_PYTHON, BY_ADDRESS), id="no room for the machine code"),
        pytest.param("limit_files_to(4000)", (BY_ADDRESS, FROM_PYTHON), id="no room for a C entry point"),
        pytest.param("put_a_file_in_place_of_the_cache()", (FROM_PYTHON, BY_ADDRESS), id="no folder"),
    ],
)
def test_a_cache_that_fails_during_a_compile_repeats_only_that_kernel(two_kernels, tmp_path, fault, order):
    assert two_kernels("", fault, *order) == (3, 1)
    assert not list(tmp_path.rglob("*.nb*"))


def test_a_full_cache_is_still_read_and_is_written_again_once_it_has_room(two_kernels):
    assert two_kernels(second="True") == (1, 0)
    assert two_kernels(before="limit_files_to(0)") == (1, 1)
    assert two_kernels() == (1, 0)
    assert two_kernels(before="limit_files_to(0)") == (0, 0)


def test_a_file_that_is_cut_short_in_a_full_cache_is_compiled_without_the_cache(two_kernels, tmp_path):
    assert two_kernels() == (2, 0)
    for path in tmp_path.rglob("*.nbc"):
        os.truncate(path, 100)
    assert two_kernels(before="limit_files_to(0)") == (2, 1)
