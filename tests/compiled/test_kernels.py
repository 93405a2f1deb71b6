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
        return "compiling kernel 1: far_end" in done.stderr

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
